import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { type CompressConfig, compress, restore } from "../../../src/index.js";
import { sharedEngine } from "../../support/engine.js";
import { maxDifference } from "../../support/numbers.js";
import { attention, hfOf, keptRows, mlp, preparePruning, refusalOf } from "../../support/pruning.js";
import { digestsOf, logitsOf, modelDigestsOf, SOME_IDS, valuesOf, watchRun } from "../../support/runs.js";
import { scratchFolders } from "../../support/scratch.js";
import { logitsInMemory } from "../../support/uneven.js";

await sharedEngine();
const scratch = scratchFolders();
const run = await preparePruning(scratch());
const runWith = (config: CompressConfig) => compress({ ...run, output: scratch(), ...config });
const UNEVEN = { ffn_size: [48, 0, 0], kv_heads: [0, 0, 2] };

describe("restore", () => {
  test.each([
    ["stock", { ffn_size: 40, drop_layers: [1], hidden_size: 24 }, false],
    ["block_configs", UNEVEN, false],
    ["padded", UNEVEN, true],
  ])("rebuilds a %s export from the original", async (layout, prune, stock_architecture) => {
    const steps = { modes: ["prune", "quantize"], prune, quantize: { algorithm: "rtn", group_size: 8 } };
    const report = await runWith({ ...steps, stock_architecture });
    expect(report.exports.hf.layout).toBe(layout);
    const model = await restore(run.model, hfOf(report));
    expect(model.history.map(({ mode }) => mode)).toEqual(steps.modes);
    expect(model.lineage?.layers).toEqual([0, 2]);
    expect(maxDifference(await logitsInMemory(model, SOME_IDS), await logitsOf(hfOf(report)))).toBe(0);
  });

  test.each([{ num_hidden_layers: 2 }, { hidden_size: 24 }])("refuses an original with %j", async (config) => {
    const saved = hfOf(await runWith({ prune: { hidden_size: 16, ffn_size: 32 } }));
    const other = await preparePruning(scratch(), { config });
    await expect(restore(other.model, saved)).rejects.toThrow("was not made from");
  });
});

describe("pruning again", () => {
  test("counts layers and channels in the original's", async () => {
    const prune = { drop_layers: [0], hidden_size: "75%", refit: false };
    const twice = hfOf(await runWith({ modes: ["prune", "prune"], prune }));
    const inTwoRuns = hfOf(await runWith({ model: hfOf(await runWith({ prune })), prune }));
    expect(modelDigestsOf(inTwoRuns)).toEqual(modelDigestsOf(twice));

    const { layers, channels } = (await restore(run.model, twice)).lineage ?? {};
    expect(layers).toEqual([2]);
    const rows = keptRows((await valuesOf(run.model))[mlp(2, "down")], (await valuesOf(twice))[mlp(0, "down")]);
    expect(rows).toHaveLength(18);
    expect(channels).toEqual(rows);
  });

  test("caps the larger layers of an uneven model, and leaves absent sub-blocks alone", async () => {
    const model = hfOf(await runWith({ prune: { ffn_size: [48, 16, 0], kv_heads: [0, 4, 1] } }));
    const report = await runWith({ model, prune: { ffn_size: 32, kv_heads: 2 } });
    expect(report.modes[0].details).toEqual({
      hidden_size: 32,
      layers: [
        { heads: 0, kv_heads: 0, ffn_size: 32 },
        { heads: 4, kv_heads: 2, ffn_size: 16 },
        { heads: 2, kv_heads: 1, ffn_size: 0 },
      ],
    });
    await restore(run.model, hfOf(report));
    expect(await refusalOf({ ...run, model, prune: { ffn_size: [8, 8, 8] } })).toContain("layer 2 a size");
  });

  test("takes the zeros out of a padded export", async () => {
    const model = hfOf(
      await runWith({ prune: { ffn_size: [48, 0, 16], kv_heads: [0, 2, 2] }, stock_architecture: true }),
    );
    const pruned = hfOf(await runWith({ model, prune: { ffn_size: [48, 8, 16] } }));
    expect((await valuesOf(pruned))[attention(0, "o")].data.every((value) => value === 0)).toBe(true);
    expect(maxDifference(await logitsOf(pruned), await logitsOf(model))).toBeLessThan(1e-3);
  });
});

test.each([
  { ffn_size: 32, kv_heads: 2, hidden_size: 24, ffn_layers: 2 },
  { ffn_size: 32, ffn_init: "Random", kv_heads: 2, importance: "gradient", refit: false },
])("prune %j resumes, and spills, to the same bytes", async (prune) => {
  const unbroken = digestsOf(hfOf(await runWith({ prune })));
  const config = { ...run, output: scratch(), prune, memory_budget: 0 };
  const controller = new AbortController();
  const stopped = compress(config, {
    signal: controller.signal,
    onProgress(event) {
      if (event.type === "progress" && event.task === "Pruning" && event.done === 2) controller.abort();
    },
  });
  await expect(stopped).rejects.toMatchObject({ name: "AbortError" });
  const { notes, tasks } = await watchRun(config);
  expect(notes).toEqual(["Pruning: resuming after block 2 of 3."]);
  expect(tasks.join()).not.toMatch(/Ranking|Measuring/);
  expect(digestsOf(join(config.output, "hf"))).toEqual(unbroken);
});
