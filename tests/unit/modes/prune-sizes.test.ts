import { describe, expect, test } from "vitest";
import { type CompressConfig, compress, type Plan } from "../../../src/index.js";
import { sharedEngine } from "../../support/engine.js";
import { hfOf, mlp, preparePruning, refusalOf } from "../../support/pruning.js";
import { failureOf, valuesOf } from "../../support/runs.js";
import { scratchFolders } from "../../support/scratch.js";

await sharedEngine();
const scratch = scratchFolders();
const run = await preparePruning(scratch());

async function planOf(config: CompressConfig): Promise<Plan> {
  let found: Plan | undefined;
  const onPlan = (plan: Plan) => {
    found = plan;
    throw new Error("planned");
  };
  expect((await failureOf(compress({ ...run, ...config }, { onPlan }))).message).toBe("planned");
  return found as Plan;
}

test.each<[object, string]>([
  [{ ffn_size: 65 }, "ffn_size cannot be 65 where the model has 64. It can be 1 to 64."],
  [{ ffn_size: "120%" }, "It can be 1 to 64."],
  [{ ffn_size: "0%" }, "It can be 1 to 64."],
  [{ ffn_size: 0 }, "would remove every such sub-block"],
  [{ ffn_size: 0.5 }, 'such as "75%"'],
  [{ ffn_size: [32, 32] }, "lists 2 sizes, and the model has 3 layers"],
  [{ ffn_size: 32, ffn_init: "CopyAsIs" }, "with ffn_init=CopyAsIs. It can be 64."],
  [{ kv_heads: 8 }, "It can be 1, 2, 3, 4."],
  [{ kv_heads: 3, kv_init: "AverageKV" }, "with kv_init=AverageKV. It can be 1, 2, 4."],
  [{ kv_heads: 2, kv_init: "Degrouping" }, "It can be 4, 8."],
  [{ kv_heads: 2, kv_init: "CopyAsIs" }, "It can be 4."],
  [{ kv_heads: 2, heads: 4, kv_init: "PruneKVHeads" }, "Leave prune.heads out."],
  [{ heads: 6 }, "since 4 KV heads share them equally. It can be 4, 8."],
  [{ heads: 8, kv_heads: 2 }, "It can be 2, 4."],
  [{ hidden_size: 33 }, "It can be 1 to 32."],
  [{ depth: 0 }, "It can be 1, 2, 3."],
  [{ depth: 3, drop_layers: [1] }, "It can be 1, 2."],
  [{ depth: 3, attention_layers: 1, ffn_layers: 1 }, "every layer needs one. It can be 1, 2."],
  [{ depth: 2, attention_layers: 3 }, "It can be 1, 2."],
  [{ ffn_layers: 1, ffn_size: [0, 0, 0] }, "None is left"],
  [{ drop_layers: [3] }, "The layers are 0 to 2."],
  [{ drop_layers: [0, 1], ffn_size: [1, 1, 0], heads: [4, 4, 0] }, "every layer away"],
  [{}, "nothing to cut"],
  [{ ffn_size: "100%", depth: 3 }, "nothing to cut"],
  [{ kv_heads: "50%", kv_init: "Degrouping" }, "nothing to cut. prune.kv_heads: 50% of 4 is rounded to 4."],
])("%j is refused up front", async (prune, message) => {
  expect(await refusalOf({ ...run, prune })).toContain(message);
});

test("a quantized model is refused", async () => {
  const prune = { ffn_size: 32 };
  expect(await refusalOf({ ...run, modes: ["quantize", "prune"], prune })).toContain("Put prune first");
  const model = hfOf(
    await compress({ ...run, output: scratch(), modes: ["quantize"], quantize: { algorithm: "rtn" } }),
  );
  expect(await refusalOf({ ...run, model, prune })).toContain("has been through quantize already");
});

describe("the plan", () => {
  test.each<[object, object | undefined, string, string?]>([
    [{ ffn_size: "70%" }, undefined, "FFN 64 → 45", "prune.ffn_size: 70% of 64 is rounded to 45."],
    [{ kv_heads: "99%" }, undefined, "KV heads 4 → 3", "99% of 4 is rounded to 3."],
    [{ ffn_size: "70%" }, {}, "FFN 64 → 32", "rounded to 32, as a later mode works in groups of 32."],
    [{ ffn_size: 45 }, {}, "FFN 64 → 45"],
    [
      { ffn_size: 45 },
      { group_size: 16 },
      "FFN 64 → 48",
      "45 is rounded to 48, as a later mode works in groups of 16.",
    ],
    [{ ffn_size: 63 }, { group_size: 16 }, "FFN 64 → 48", "63 is rounded to 48"],
    [{ ffn_size: 45 }, { group_size: 16, ignore: ["down_proj"] }, "FFN 64 → 45"],
    [{ kv_heads: 3 }, { group_size: 32 }, "KV heads 4 → 2", "3 is rounded to 2"],
    [{ hidden_size: 22 }, { group_size: 8 }, "hidden size 32 → 24", "22 is rounded to 24"],
    [
      { hidden_size: 18 },
      { group_size: 8, overrides: { mlp: { group_size: 6 }, down_proj: { group_size: 8 } } },
      "→ 24",
      "groups of 24",
    ],
    [{ attention_layers: 2, ffn_layers: 2 }, undefined, "layers 3 → 2", "will leave 2 to 3 layers"],
  ])("for %j before quantize %j says %s", async (prune, quantize, summary, note) => {
    const plan = await planOf({ prune, ...(quantize && { quantize, modes: ["prune", "quantize"] }) });
    expect(plan.modes[0].summary).toContain(summary);
    expect(plan.notes.filter((own) => own.startsWith("prune"))).toEqual(note ? [expect.stringContaining(note)] : []);
  });
});

test("pruning by 30%, then quantizing, gives whole groups", async () => {
  const steps = { modes: ["prune", "quantize"], prune: { ffn_size: "70%" }, quantize: { group_size: 16 } };
  const report = await compress({ ...run, ...steps });
  expect((await valuesOf(hfOf(report)))[mlp(0, "down")].shape).toEqual([32, 48]);
  expect(report.modes[1].details).toMatchObject({ layers: { "int4 g16": 21 } });
  expect(report.notes).toContain("prune.ffn_size: 70% of 64 is rounded to 48, as a later mode works in groups of 16.");
});
