import { describe, expect, test } from "vitest";
import { compress } from "../../../src/index.js";
import { sharedEngine } from "../../support/engine.js";
import { maxDifference, range, sum } from "../../support/numbers.js";
import {
  attention,
  HEAD_DIM,
  hfOf,
  keptRows,
  mlp,
  plainLogits,
  preparePruning,
  rowOf,
  spanned,
  type Tensors,
  without,
  zeroColumns,
  zeroRows,
} from "../../support/pruning.js";
import { logitsOf, valuesOf } from "../../support/runs.js";
import { scratchFolders } from "../../support/scratch.js";

await sharedEngine();
const scratch = scratchFolders();
const LAYERS = range(3);
const GROUP = 2 * HEAD_DIM;
const llama = await preparePruning(scratch());
const original = await valuesOf(llama.model);

const prune = async (run: object, settings: object) =>
  hfOf(await compress({ ...run, output: scratch(), prune: settings }));
const gapBetween = async (a: string, b: string) => maxDifference(await logitsOf(a), await logitsOf(b));

/** Silences, in the original, each channel, head and sub-block whose rows are nowhere in the pruned model. */
function maskAsIn(tensors: Tensors, pruned: Tensors): void {
  for (const [reader, writer] of LAYERS.flatMap((i) => [
    [attention(i, "q"), attention(i, "o")],
    [mlp(i, "up"), mlp(i, "down")],
  ])) {
    const alike = Object.keys(pruned).filter((name) => name.endsWith(reader.replace(/.*\d/, "")));
    const kept = alike.flatMap((name) => keptRows(tensors[reader], pruned[name])).filter((row) => row >= 0);
    zeroColumns(tensors[writer], without(tensors[writer].shape[1], kept));
    if (kept.length === 0) tensors[writer.replace("weight", "bias")]?.data.fill(0);
  }
}

const FAMILIES = {
  Llama: {},
  "tied bfloat16 Llama with biases": {
    dtype: "bfloat16",
    tie_word_embeddings: true,
    attention_bias: true,
    mlp_bias: true,
  },
  "tied Qwen2": { model_type: "qwen2", tie_word_embeddings: true },
  "bfloat16 Qwen3": { model_type: "qwen3", dtype: "bfloat16" },
};

/** Each with the query heads, KV heads and FFN width of the layers that stay, in any order. */
const CUTS: [object, string[], string][] = [
  [{ ffn_size: 40, kv_heads: "50%" }, ["4 2 40", "4 2 40", "4 2 40"], "stock"],
  [{ ffn_size: "25%", heads: 4, depth: 2 }, ["4 4 16", "4 4 16"], "stock"],
  [{ kv_heads: 3, heads: 3, drop_layers: [0] }, ["3 3 64", "3 3 64"], ""],
  [{ ffn_size: [null, "50%", 0], kv_heads: [1, "none", null] }, ["0 0 32", "2 1 64", "8 4 0"], "block_configs"],
  [{ attention_layers: 1, heads: ["50%", 4, 4] }, ["0 0 64", "0 0 64", "4 4 64"], "block_configs"],
  [{ ffn_layers: "67%" }, ["8 4 0", "8 4 64", "8 4 64"], "block_configs"],
];

describe.each(Object.entries(FAMILIES))("a %s", (family, config) => {
  const prepared = preparePruning(scratch(), { config });

  test.each(CUTS)("cut by %j with no refit is the original with those units masked", async (cut, sizes, layout) => {
    const run = await prepared;
    const report = await compress({ ...run, output: scratch(), prune: { ...cut, refit: false } });
    const { layers } = report.modes[0].details as { layers: object[] };
    const found = layers.map((own) => Object.values(own).join(" "));
    expect(found.filter((own) => own !== "0 0 0").sort()).toEqual(sizes);
    // Only Llama needs a head count that divides the hidden size.
    expect(report.exports.hf.layout).toBe(layout || (family.includes("Llama") ? "block_configs" : "stock"));
    const [masked, pruned] = [await valuesOf(run.model), await valuesOf(hfOf(report))];
    maskAsIn(masked, pruned);
    expect(maxDifference(await logitsOf(hfOf(report)), plainLogits(masked))).toBeLessThan(1e-4);
  });

  test.each([
    { hidden_size: "75%", ffn_size: 48, kv_heads: 2, depth: 2 },
    { hidden_size: 20, ffn_size: [0, 40, null], kv_heads: [3, 1, 0], heads: [3, null, null], importance: "gradient" },
  ])("cut by %j and refitted reaches both exports", async (cut) => {
    const run = await prepared;
    let planned: unknown;
    const report = await compress(
      { ...run, output: scratch(), prune: cut, export: ["hf", "onnx"] },
      { onPlan: (plan) => (planned = plan.result) },
    );
    expect(report.result).toEqual(planned);
    const tensors = await valuesOf(hfOf(report));
    expect(tensors["model.embed_tokens.weight"].shape).toEqual([259, cut.depth ? 24 : 20]);
    expect("lm_head.weight" in tensors).toBe(!family.includes("tied"));
    expect(report.result.weight_bytes / report.result.parameters).toBe(family.includes("bfloat16") ? 2 : 4);
    for (const { path } of Object.values(report.exports))
      expect(maxDifference(await logitsOf(path), plainLogits(tensors))).toBeLessThan(1e-3);
  });
});

describe.each(["hessian", "independent", "iterative", "gradient"])("%s importance removes", (importance) => {
  const dead = { channels: [0, 9, 30, 31], group: [1], heads: [0, 2, 3, 5, 6], residual: [0, 5, 6, 20] };
  const deadUnits = (tensors: Tensors) => {
    for (const layer of LAYERS) {
      zeroRows(tensors[mlp(layer, "up")], dead.channels.slice(0, 2));
      zeroColumns(tensors[mlp(layer, "down")], dead.channels.slice(2));
      zeroColumns(tensors[attention(layer, "o")], spanned(dead.heads, HEAD_DIM));
    }
  };

  test.each([true, false])("dead channels, groups and heads, with refit=%s", async (refit) => {
    const run = await preparePruning(scratch(), { edit: deadUnits });
    const folder = await prune(run, { ffn_size: 60, kv_heads: 3, heads: 3, importance, refit });
    const [before, after] = [await valuesOf(run.model), await valuesOf(folder)];
    for (const layer of LAYERS) {
      const kept = (name: string) => keptRows(before[name], after[name]);
      expect(kept(mlp(layer, "gate"))).toEqual(without(64, dead.channels));
      expect(kept(attention(layer, "k"))).toEqual(spanned(without(4, dead.group), HEAD_DIM));
      expect(kept(attention(layer, "q"))).toEqual(spanned(without(8, dead.heads), HEAD_DIM));
    }
    expect(await gapBetween(folder, run.model)).toBeLessThan(1e-3);
  });

  // The two Puzzle scores leave these choices to the same survey as the Hessian does.
  if (importance.startsWith("i")) return;

  test.each([
    [{ depth: 2 }, [attention(0, "o"), mlp(0, "down")]],
    [{ depth: 2 }, [attention(2, "o"), mlp(2, "down")]],
    [{ attention_layers: 2, ffn_layers: 2 }, [attention(1, "o"), mlp(0, "down")]],
  ])("for %j the no-ops %j", async (cut, silent) => {
    const edit = (tensors: Tensors) => {
      for (const name of silent) tensors[name].data.fill(0);
    };
    const run = await preparePruning(scratch(), { edit });
    expect(await gapBetween(await prune(run, { ...cut, importance }), run.model)).toBeLessThan(1e-3);
  });

  test.each([true, false])("dead residual channels, with refit=%s", async (refit) => {
    const edit = (tensors: Tensors) => {
      zeroColumns(tensors["model.embed_tokens.weight"], dead.residual);
      for (const i of LAYERS)
        for (const name of [attention(i, "o"), mlp(i, "down")]) zeroRows(tensors[name], dead.residual);
    };
    const run = await preparePruning(scratch(), { edit });
    expect(await gapBetween(await prune(run, { hidden_size: 28, importance, refit }), run.model)).toBeLessThan(1e-3);
  });
});

test("of two equal channels the Hessian drops one, and the refit gives its work to the other", async () => {
  const edit = (tensors: Tensors) => {
    for (const i of LAYERS)
      for (const name of [mlp(i, "gate"), mlp(i, "up")]) rowOf(tensors[name], 50).set(rowOf(tensors[name], 7));
  };
  const run = await preparePruning(scratch(), { edit });
  const settings = { ffn_size: 63, damping: 1e-5 };
  const [refitted, cut] = [await prune(run, settings), await prune(run, { ...settings, refit: false })];
  const kept = keptRows((await valuesOf(run.model))[mlp(1, "up")], (await valuesOf(cut))[mlp(1, "up")]);
  expect(kept.sort((a, b) => a - b)).toEqual(without(64, [50]));
  expect(await gapBetween(refitted, run.model)).toBeLessThan(2e-3);
  expect(await gapBetween(cut, run.model)).toBeGreaterThan(0.05);
});

test("a depth that is given holds, though one layer has the least of both sub-blocks", async () => {
  const edit = (tensors: Tensors) => {
    for (const name of [attention(1, "o"), mlp(1, "down")]) tensors[name].data.fill(0);
  };
  const folder = await prune(await preparePruning(scratch(), { edit }), {
    depth: 3,
    attention_layers: 2,
    ffn_layers: 2,
  });
  const names = Object.keys(await valuesOf(folder));
  expect(new Set(names.flatMap((name) => /layers\.\d/.exec(name) ?? [])).size).toBe(3);
  expect(names.filter((name) => /(o|down)_proj/.test(name))).toHaveLength(4);
});

describe("initialisation", () => {
  const valuesAfter = async (settings: object) => valuesOf(await prune(llama, { ...settings, refit: false }));
  const rowsIn = (tensors: Tensors, name: string) => keptRows(original[name], tensors[name]);
  const size = ({ data }: Tensors[string]) => Math.hypot(...data) / Math.sqrt(data.length);
  const expectRandom = (tensors: Tensors, name: string) => {
    expect(new Set(rowsIn(tensors, name)), name).toEqual(new Set([-1]));
    expect(Math.abs(size(tensors[name]) / size(original[name]) - 1), name).toBeLessThan(0.2);
  };
  const downColumns = (kept: number[]) =>
    range(32).flatMap((row) => kept.map((i) => rowOf(original[mlp(1, "down")], row)[i]));

  test("Truncate keeps the first channels", async () => {
    const tensors = await valuesAfter({ ffn_size: 24, ffn_init: "Truncate" });
    for (const name of ["gate", "up"]) expect(rowsIn(tensors, mlp(1, name))).toEqual(range(24));
    expect([...tensors[mlp(1, "down")].data]).toEqual(downColumns(range(24)));
  });

  test("scale_pruned_weights multiplies down_proj by the old width over the new", async () => {
    const tensors = await valuesAfter({ ffn_size: 16, scale_pruned_weights: true });
    expect([...tensors[mlp(1, "down")].data]).toEqual(downColumns(rowsIn(tensors, mlp(1, "up"))).map((w) => 4 * w));
  });

  test("Random follows the seed, and differs from layer to layer", async () => {
    const settings = { ffn_size: 24, ffn_init: "Random", refit: false };
    const tensors = await valuesAfter(settings);
    for (const name of ["gate", "up", "down"]) expectRandom(tensors, mlp(1, name));
    const signs = (own: Tensors, layer: number) => own[mlp(layer, "up")].data.map(Math.sign);
    expect(signs(tensors, 0)).not.toEqual(signs(tensors, 1));
    expect(signs(await valuesAfter(settings), 0)).toEqual(signs(tensors, 0));
    expect(signs(await valuesOf(await prune({ ...llama, seed: 1 }, settings)), 0)).not.toEqual(signs(tensors, 0));
  });

  test("CopyAsIs changes no weight", async () => {
    const tensors = await valuesAfter({ drop_layers: [2], ffn_init: "CopyAsIs", kv_init: "CopyAsIs" });
    for (const [name, { data }] of Object.entries(tensors)) expect(maxDifference(data, original[name].data)).toBe(0);
  });

  test("AverageKV averages neighbouring heads, biases too", async () => {
    const run = await preparePruning(scratch(), { config: { model_type: "qwen2" } });
    const before = await valuesOf(run.model);
    const after = await valuesOf(await prune(run, { kv_heads: 2, kv_init: "AverageKV", refit: false }));
    for (const name of Object.keys(before)) {
      const { data } = before[name];
      const head = data.length / 4;
      const mean = (i: number) => sum([0, head].map((next) => data[i + Math.floor(i / head) * head + next])) / 2;
      expect(maxDifference(after[name].data, /[kv]_proj/.test(name) ? range(2 * head).map(mean) : data)).toBeLessThan(
        1e-7,
      );
    }
  });

  test("FirstKV takes the first of each run", async () => {
    const tensors = await valuesAfter({ kv_heads: 2, kv_init: "FirstKV" });
    for (const name of ["k", "v"]) expect(rowsIn(tensors, attention(1, name))).toEqual(spanned([0, 2], HEAD_DIM));
    expect(rowsIn(tensors, attention(1, "q"))).toEqual(range(64));
  });

  test.each([
    ["RandomKV", "kv"],
    ["RandomBlock", "qkvo"],
  ])("%s draws %s anew", async (kv_init, drawn) => {
    const tensors = await valuesAfter({ kv_heads: 2, kv_init });
    expect(tensors[attention(1, "k")].shape).toEqual([16, 32]);
    for (const letter of "qkvo") {
      const name = attention(1, letter);
      if (drawn.includes(letter)) expectRandom(tensors, name);
      else expect(maxDifference(tensors[name].data, original[name].data)).toBe(0);
    }
  });

  test.each([true, false])("Degrouping keeps the logits, with refit=%s", async (refit) => {
    const folder = await prune(llama, { kv_heads: 8, kv_init: "Degrouping", refit });
    expect(rowsIn(await valuesOf(folder), attention(1, "v"))).toEqual(spanned([0, 0, 1, 1, 2, 2, 3, 3], HEAD_DIM));
    expect(await gapBetween(folder, llama.model)).toBeLessThan(1e-4);
  });

  test.each(["hessian", "independent", "gradient"])("PruneKVHeads by %s keeps every query head", async (importance) => {
    const edit = (tensors: Tensors) => {
      for (const layer of LAYERS) {
        const { data } = tensors[attention(layer, "o")];
        for (const i of data.keys()) if (Math.floor(i / GROUP) % 4 < 2) data[i] *= 0.01;
      }
    };
    const run = await preparePruning(scratch(), { edit });
    const folder = await prune(run, { kv_heads: 2, kv_init: "PruneKVHeads", importance, refit: false });
    const rows = rowsIn(await valuesOf(folder), attention(1, "q"));
    expect([rows.slice(0, GROUP), rows.slice(2 * GROUP, 3 * GROUP)].flat()).toEqual(spanned([2, 3], GROUP));
    expect(rows.sort((a, b) => a - b)).toEqual(range(64));
    const masked = await valuesOf(run.model);
    for (const layer of LAYERS) zeroColumns(masked[attention(layer, "o")], spanned([0, 1], GROUP));
    expect(maxDifference(await logitsOf(folder), plainLogits(masked))).toBeLessThan(1e-4);
  });
});

test.each([
  { ffn_size: 32 },
  { kv_heads: 2 },
  { kv_heads: 2, kv_init: "AverageKV", heads: 4 },
  { ffn_size: 32, ffn_init: "Truncate" },
  { hidden_size: 24 },
  { drop_layers: [1] },
  { drop_layers: [2] },
])("after %j the refit is closer on held-out text", async (cut) => {
  const run = { ...llama, output: scratch(), data: { ...llama.data, samples: 100, evaluation_samples: 8 } };
  const kl = async (refit: boolean) => {
    const { gate } = await compress({ ...run, prune: { ...cut, refit }, fidelity: { max_new_tokens: 0, max_kl: 100 } });
    return gate?.kl as number;
  };
  expect(await kl(true)).toBeLessThan(0.9 * (await kl(false)));
});
