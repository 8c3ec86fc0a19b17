/** The mechanics of bypass and distill, on random weights. repair.test.ts has what they gain on a trained model. */
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test, vi } from "vitest";
import { readHfModel } from "../../../src/formats/hf/read.js";
import { type CompressConfig, compress, RunError, type RunReport, weightsOf } from "../../../src/index.js";
import type { BlockReport } from "../../../src/modes/bypass/block.js";
import { Stage } from "../../../src/runtime/stage.js";
import { BLOCK_LOSSES } from "../../../src/train/losses.js";
import { Optimizer } from "../../../src/train/optimizer.js";
import { Unit } from "../../../src/train/unit.js";
import { sharedEngine } from "../../support/engine.js";
import { maxDifference, range } from "../../support/numbers.js";
import { attention, hfOf, mlp, preparePruning, refusalOf, rowOf, type Tensors } from "../../support/pruning.js";
import { digestsOf, failureOf, valuesOf, watchRun } from "../../support/runs.js";
import { scratchFolders } from "../../support/scratch.js";
import { writeText } from "../../support/tiny.js";

await sharedEngine();
const scratch = scratchFolders();
const TWO_LAYERS = { num_hidden_layers: 2 };
const run = await preparePruning(scratch(), { config: TWO_LAYERS });
const CUT = { ffn_size: 32, kv_heads: 2, refit: false };
const runWith = (config: CompressConfig) => compress({ ...run, output: scratch(), ...config });
const pruned = hfOf(await runWith({ prune: CUT }));

/** Six steps of 64 tokens, which is too few to come back from the automatic rate's first ones. */
const SHORT = {
  learning_rate: 1e-3,
  training_tokens: 384,
  micro_batch_size: 2,
  validation_samples: 4,
  validate_every: 3,
};

function training(mode: string, settings: object = {}, rest: CompressConfig = {}) {
  const models = { model: pruned, teacher: run.model, output: scratch() };
  return { ...run, ...models, modes: [mode], [mode]: { ...SHORT, ...settings }, ...rest };
}

/** One for each block of bypass, or the one of distill. */
function outcomesOf({ modes }: RunReport): BlockReport[] {
  const details = modes.at(-1)?.details as BlockReport & { blocks?: BlockReport[] };
  return details.blocks ?? [details];
}

function expectGains(report: RunReport): void {
  for (const { before, after } of outcomesOf(report)) expect(after).toBeLessThan(before);
}

const weightsIn = (folder: string) => digestsOf(folder)["model.safetensors"];

async function changedIn(folder: string, from = pruned): Promise<string[]> {
  const [before, after] = [await valuesOf(from), await valuesOf(folder)];
  return Object.keys(before).filter((name) => maxDifference(before[name].data, after[name].data) !== 0);
}

/** Runs `work`, and calls `then` with the number of each call of the method, when that call has ended. */
async function afterCalls<T>(owner: object, method: string, then: (count: number) => void, work: () => Promise<T>) {
  const methods = owner as Record<string, (...args: unknown[]) => Promise<unknown>>;
  const real = methods[method];
  let count = 0;
  const spy = vi.spyOn(methods, method).mockImplementation(async function (this: unknown, ...args) {
    const result = await real.apply(this, args);
    then(++count);
    return result;
  });
  return work().finally(() => spy.mockRestore());
}

describe.each(["bypass", "distill"])("%s", async (mode) => {
  const courses = mode === "bypass" ? 2 : 1;
  const unbroken = await compress(training(mode));

  test("gains on validation, and gives the same bytes in one run with prune, or with no memory", async () => {
    expectGains(unbroken);
    const wanted = digestsOf(hfOf(unbroken));
    expect(digestsOf(hfOf(await runWith({ modes: ["prune", mode], prune: CUT, [mode]: SHORT })))).toEqual(wanted);
    expect(digestsOf(hfOf(await compress(training(mode, {}, { memory_budget: 0 }))))).toEqual(wanted);
  });

  test.each([
    ["between steps", 2],
    ["at a validation", 3],
    ["at the last validation", 6],
    ...(mode === "bypass" ? [["in the second block", 10] as const] : []),
  ])("stopped %s, takes only the steps that were left, to the same bytes", async (_, stop) => {
    const [config, controller] = [training(mode), new AbortController()];
    const stopped = afterCalls(
      Optimizer.prototype,
      "update",
      (count) => count === stop && controller.abort(),
      () => compress(config, { signal: controller.signal }),
    );
    await expect(stopped).rejects.toMatchObject({ name: "AbortError" });
    const step = vi.fn();
    const { report, notes } = await afterCalls(Optimizer.prototype, "update", step, () => watchRun(config));
    expect(step).toHaveBeenCalledTimes(6 * courses - stop);
    expect(notes.at(-1)).toContain(`after step ${stop > 6 ? stop - 6 : stop} of 6`);
    expect(digestsOf(hfOf(report))).toEqual(digestsOf(hfOf(unbroken)));
    expect(outcomesOf(report)).toEqual(outcomesOf(unbroken));
    expect(readdirSync(join(config.output, ".mtcli"), { recursive: true }).join()).not.toContain("training-");
  });

  test("accumulates within its budget, and resumes from the middle of a step", async () => {
    const settings = { micro_batch_size: 1, grad_accumulation_steps: 2 };
    const backward = vi.fn();
    const wanted = await afterCalls(Unit.prototype, "backward", backward, () => compress(training(mode, settings)));
    expect(wanted.modes[0].details).toMatchObject({ steps: 6 });
    // A batch goes back through each block, and in distill through the head too.
    const units = mode === "bypass" ? 1 : 3;
    expect(backward).toHaveBeenCalledTimes(12 * units * courses);

    const [config, controller] = [training(mode, settings), new AbortController()];
    const stopped = afterCalls(
      Unit.prototype,
      "backward",
      (count) => count === 9 * units && controller.abort(),
      () => compress(config, { signal: controller.signal }),
    );
    await expect(stopped).rejects.toMatchObject({ name: "AbortError" });
    const { report, notes } = await watchRun(config);
    expect(notes).toEqual([expect.stringContaining("after step 4 of 6")]);
    expect(digestsOf(hfOf(report))).toEqual(digestsOf(hfOf(wanted)));
  });

  test("trains with sgd, and for a number of epochs", async () => {
    const data = { ...run.data, calibration: writeText(join(scratch(), "short.txt"), 14 * 32 - 1), samples: 4 };
    const settings = { optimizer: "sgd", learning_rate: 0.05, training_tokens: undefined, epochs: 2 };
    const report = await compress(training(mode, settings, { data }));
    // Of 14 samples, 1 is held out for the fidelity check and 4 validate.
    expect(report.modes[0].details).toMatchObject({ steps: 9 });
    expectGains(report);
  });

  test.each<[string | string[], RegExp]>([
    ["subblock_ffn", /mlp|post_attention/],
    ["subblock_attention", /self_attn|input_layernorm/],
    ["entire_block", /layers/],
    ["entire_model", mode === "bypass" ? /layers/ : /./],
    [[mlp(1, "up"), "o_proj.weight"], /1\.mlp\.up|o_proj/],
    ["layers\\.0\\..*[qv]_proj", /0\.self_attn\.[qv]/],
  ])("with keys_to_learn=%j changes those weights alone", async (keys_to_learn, wanted) => {
    const names = Object.keys(await valuesOf(pruned)).filter((name) => wanted.test(name));
    expect(await changedIn(hfOf(await compress(training(mode, { keys_to_learn }))))).toEqual(names);
  });

  test("gives back what came in when a huge learning rate does harm", async () => {
    const report = await compress(training(mode, { learning_rate: 3 }));
    for (const { before, after, best_step, curve } of outcomesOf(report)) {
      expect(curve.at(-1)?.validation).toBeGreaterThan(before);
      expect([after, best_step]).toEqual([before, 0]);
    }
    expect(weightsIn(hfOf(report))).toBe(weightsIn(pruned));
  });

  test("gives back what came in when rounding to the stored type undoes the gain", async () => {
    const coarse = await preparePruning(scratch(), { config: { ...TWO_LAYERS, dtype: "bfloat16" } });
    const settings = { ...SHORT, learning_rate: 1e-4, keys_to_learn: "layernorm" };
    const report = await compress({ ...coarse, modes: ["prune", mode], prune: CUT, [mode]: settings });
    for (const { before, after, best_step, curve } of outcomesOf(report)) {
      expect(curve.at(-1)?.validation).toBeLessThan(before);
      expect([after, best_step]).toEqual([before, 0]);
    }
  });

  test("stops at a loss that is not finite, and keeps the last good checkpoint", async () => {
    const config = training(mode, { learning_rate: 1e30 });
    const error = await failureOf(compress(config));
    expect(error).toBeInstanceOf(RunError);
    expect(error.message).toMatch(mode === "bypass" ? /of block 0 became (NaN|Inf)/ : /distillation became (NaN|Inf)/);
    const stage = new Stage(/kept in (.*)\. Set a lower learning_rate/.exec(error.message)?.[1] as string, {});
    const saved = await stage.load(mode === "bypass" ? "training-0-best" : "training-best");
    const tensor = [...(saved?.tensors ?? [])].find(([name]) => name.endsWith("down_proj.weight"))?.[1];
    expect((await tensor?.read())?.data).toEqual((await valuesOf(pruned))[mlp(0, "down")].data);
    expect(readdirSync(config.output)).not.toContain("hf");
  });

  test.each([
    { scheme: "w4a16", group_size: 16 },
    { scheme: "w4a16", group_size: "channel", symmetric: false },
    { scheme: "w8a16", group_size: 16, symmetric: false },
  ])("keeps the format %j, and its groups of zeros", async (format) => {
    const edit = (tensors: Tensors) => rowOf(tensors[mlp(1, "down")], 3).fill(0);
    const zeros = await preparePruning(scratch(), { config: TWO_LAYERS, edit });
    const model = hfOf(await compress({ ...zeros, modes: ["quantize"], quantize: { ...format, algorithm: "rtn" } }));
    const report = await compress(
      training(
        mode,
        { keys_to_learn: "_proj", training_tokens: 5120, micro_batch_size: 8, validate_every: 20 },
        { model, teacher: zeros.model },
      ),
    );
    expectGains(report);
    const encodings = async (folder: string) =>
      [...weightsOf(await readHfModel(folder))].map(([name, { encoding }]) => [name, encoding]);
    expect(await encodings(hfOf(report))).toEqual(await encodings(model));
    expect(await changedIn(hfOf(report), model)).toContain(mlp(1, "down"));
    expect(rowOf((await valuesOf(hfOf(report)))[mlp(1, "down")], 3).every((value) => value === 0)).toBe(true);
  });

  test.each<[object, CompressConfig, string]>([
    [{}, { teacher: undefined }, "still its own teacher"],
    [{}, { teacher: `${pruned}/` }, "still its own teacher"],
    [{}, { data: { samples: 1, seq_len: 32 } }, "needs 5 samples or more"],
    [{ epochs: 1 }, {}, "not both"],
    [{ optimizer: "sgd", learning_rate: "auto" }, {}, "With sgd, set"],
    [{ keys_to_learn: "subblock_fnn" }, {}, "Did you mean subblock_ffn?"],
    [{ keys_to_learn: ["up_proj.weight", "proj.weight"] }, {}, "has proj.weight, which matches no weight"],
    [{ keys_to_learn: "(" }, {}, "not a regular expression"],
  ])("refuses %j %j up front", async (settings, rest, message) => {
    expect(await refusalOf(training(mode, settings, rest))).toContain(message);
  });
});

describe("bypass", async () => {
  const deep = await preparePruning(scratch());

  test("minimizes the loss that it is given", async () => {
    const reports: RunReport[] = [];
    for (const loss of BLOCK_LOSSES) reports.push(await compress(training("bypass", { loss })));
    for (const report of reports) expectGains(report);
    expect(new Set(reports.map((report) => outcomesOf(report)[0].before)).size).toBe(3);
  });

  test("trains an intact block only if its input is the student's", async () => {
    const model = hfOf(await runWith({ prune: { ffn_size: [32, null], refit: false } }));
    for (const inputs of ["student", "teacher"]) {
      const changed = await changedIn(hfOf(await compress(training("bypass", { inputs }, { model }))), model);
      expect(changed).toContain(mlp(0, "down"));
      expect(changed.includes(mlp(1, "down"))).toBe(inputs === "student");
    }
  });

  test.each(["student", "teacher"])("on the %s's inputs resumes between blocks", async (inputs) => {
    const wanted = await compress(training("bypass", { inputs }));
    const [config, controller] = [training("bypass", { inputs }), new AbortController()];
    const stopped = compress(config, {
      signal: controller.signal,
      onProgress(event) {
        if (event.type === "progress" && event.task === "Training blocks" && event.done === 1) controller.abort();
      },
    });
    await expect(stopped).rejects.toMatchObject({ name: "AbortError" });
    const { report, notes } = await watchRun(config);
    expect(notes).toEqual(["Training blocks: resuming after block 1 of 2."]);
    expect(digestsOf(hfOf(report))).toEqual(digestsOf(hfOf(wanted)));
  });

  test.each([
    [{ drop_layers: [0] }, "student", [true, true]],
    [{ drop_layers: [1] }, "teacher", [false, true]],
    [{ drop_layers: [2] }, "student", [false, true]],
    [{ kv_heads: [null, 0, null], ffn_size: [0, null, null] }, "teacher", [true, true, false]],
    [{ hidden_size: 24, drop_layers: [1] }, "student", [true, true]],
    [{ hidden_size: 24 }, "teacher", [true, true, true]],
  ])("after %j, on the %s's inputs, repairs the blocks %j", async (cut, inputs, damaged) => {
    const steps = { prune: { ...cut, refit: false }, bypass: { ...SHORT, inputs } };
    const report = await compress({ ...deep, ...steps, output: scratch(), modes: ["prune", "bypass"] });
    expect(outcomesOf(report).map(({ before }) => before > 1e-9)).toEqual(damaged);
    expect(outcomesOf(report).map(({ before, after }) => after < before)).toEqual(damaged);

    const model = hfOf(await compress({ ...deep, output: scratch(), prune: steps.prune }));
    const later = await compress(training("bypass", { inputs }, { model, teacher: deep.model }));
    expect(digestsOf(hfOf(later))).toEqual(digestsOf(hfOf(report)));
  });

  test("finds the teacher's layers for a padded export", async () => {
    const prune = { drop_layers: [1], ffn_size: [null, null, 16], refit: false };
    const model = hfOf(await compress({ ...deep, output: scratch(), prune, stock_architecture: true }));
    const report = await compress(training("bypass", {}, { model, teacher: deep.model }));
    expect(outcomesOf(report).map(({ best_step }) => best_step > 0)).toEqual([false, true]);
  });

  test("refuses a teacher whose layers it cannot match, also after another prune", async () => {
    for (const modes of [["bypass"], ["prune", "bypass"]]) {
      const config = training("bypass", {}, { teacher: deep.model, modes, prune: { ffn_size: 16 } });
      expect(await refusalOf(config)).toContain("cannot match this model's 2 layers of hidden size 32");
    }
  });
});

describe("distill", () => {
  test("learns from an unrelated teacher, within the shorter context, and keeps a tie", async () => {
    const shape = { model_type: "qwen3", hidden_size: 24, tie_word_embeddings: true, max_position_embeddings: 32 };
    const { model } = await preparePruning(scratch(), { config: shape, seed: 1 });
    const data = { ...run.data, seq_len: undefined };
    const report = await compress(training("distill", {}, { model, data }));
    expectGains(report);
    expect(report.data.calibration).toMatchObject({ samples: 32, tokens: 32 * 32 });
    const changed = await changedIn(hfOf(report), model);
    expect(changed).toEqual(
      expect.arrayContaining(["model.embed_tokens.weight", ...range(3).map((i) => attention(i, "q"))]),
    );
    expect(await valuesOf(hfOf(report))).not.toHaveProperty(["lm_head.weight"]);
  });

  test("refuses a teacher with another vocabulary", async () => {
    const { model: teacher } = await preparePruning(scratch(), { config: { vocab_size: 300 } });
    expect(await refusalOf(training("distill", {}, { teacher }))).toContain("300 tokens");
  });

  test("reuses its result", async () => {
    const config = training("distill");
    const wanted = await compress(config);
    const { report, tasks } = await watchRun(config);
    expect(tasks).not.toContain("Distilling");
    expect(outcomesOf(report)).toEqual(outcomesOf(wanted));
  });
});
