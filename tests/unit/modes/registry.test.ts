import { existsSync } from "node:fs";
import { expect, test } from "vitest";
import { z } from "zod";
import {
  compress,
  inspect,
  type Model,
  readFloats,
  registerMode,
  restore,
  weightLike,
  weightsOf,
  withWeights,
} from "../../../src/index.js";
import { checkOrder } from "../../../src/modes/registry.js";
import { maxDifference } from "../../support/numbers.js";
import { logitsOf, prepareRun, valuesOf } from "../../support/runs.js";
import { scratchFolders } from "../../support/scratch.js";

const scratch = scratchFolders();
const NORM = "model.norm.weight";

async function withScaledNorm(model: Model, factor: number): Promise<Model> {
  const weight = weightsOf(model).get(NORM) ?? expect.unreachable();
  const values = (await readFloats(weight)).data.map((value) => value * factor);
  return withWeights(model, new Map([[NORM, weightLike(weight, values)]]));
}

const restored: unknown[] = [];
registerMode({
  name: "gain",
  schema: z.strictObject({ factor: z.number().default(2) }),
  apply: async (model, { factor }) => ({ model: await withScaledNorm(model, factor), state: { weight: NORM } }),
  restore(model, config, state) {
    restored.push([config, state]);
    return model;
  },
});
registerMode({
  name: "count",
  apply: async (model, _, context) => ({ model, report: (await context.calibration()).map(({ length }) => length) }),
});
registerMode({ name: "spoil", apply: async (model) => ({ model: await withScaledNorm(model, Number.NaN) }) });
registerMode({ name: "forgetful", apply: (model) => model as never });
registerMode({ name: "picky", notFollowedBy: ["gain"], apply: (model) => ({ model }) });
registerMode({ name: "closing", onlyFollowedBy: ["count"], apply: (model) => ({ model }) });

test("a plug-in's section is checked by its schema, and its change reaches every export", async () => {
  const run = { ...(await prepareRun(scratch())), modes: ["gain"], export: ["hf", "onnx"] };
  await expect(compress({ ...run, gain: { facter: 3 } })).rejects.toThrow("Did you mean gain.factor?");
  const original = await logitsOf(run.model);
  for (const [gain, factor] of [
    [undefined, 2],
    [{ factor: 4 }, 4],
  ] as const) {
    const { exports, data } = await compress({ ...run, gain });
    expect(data.calibration).toBeNull();
    const expected = original.map((logit) => logit * factor);
    for (const { path } of Object.values(exports)) {
      expect(maxDifference(await logitsOf(path), expected)).toBeLessThan(1e-4);
    }
  }
});

test("a plug-in with no schema takes no settings, and can ask for samples and report", async () => {
  const run = { ...(await prepareRun(scratch())), modes: ["count"] };
  await expect(compress({ ...run, count: { most: 3 } })).rejects.toThrow("Unknown key count.most");
  expect(await compress({ ...run, gain: { factor: 3 } })).toMatchObject({
    modes: [{ mode: "count", details: [32, 32, 32, 32] }],
    data: { calibration: { tokens: 128 } },
    notes: [expect.stringContaining("gain section is not used")],
  });
});

test.each([
  ["spoil", /model\.norm\.weight holds an Inf or a NaN.*mode spoil/],
  ["forgetful", /forgetful gave no model/],
  ["quantise", /no mode named quantise\. Did you mean quantize\?/],
])("the mode %s is an error", async (mode, message) => {
  await expect(compress({ ...(await prepareRun(scratch())), modes: [mode] })).rejects.toThrow(message);
});

test.each(["quantize", "output", "two words", ""])("a mode cannot be named %j", (name) => {
  expect(() => registerMode({ name, apply: (model) => ({ model }) })).toThrow(/is taken|cannot be named/);
});

test("order rules reach over other modes and into the history, and are checked before any work", async () => {
  expect(() => checkOrder([], ["gain", "picky", "closing", "count"])).not.toThrow();
  expect(() => checkOrder(["unregistered"], ["gain"])).not.toThrow();
  expect(() => checkOrder([], ["closing", "count", "gain"])).toThrow("gain cannot come after closing. Put gain first");
  expect(() => checkOrder(["picky"], ["gain"])).toThrow("been through picky already");
  expect(() => checkOrder([], ["quantize", "quantize"])).toThrow("List it once");
  const run = await prepareRun(scratch());
  await expect(compress({ ...run, modes: ["picky", "count", "gain"] })).rejects.toThrow("cannot come after picky");
  expect(existsSync(run.output)).toBe(false);
});

test("the history grows from run to run, and restore replays it", async () => {
  const run = await prepareRun(scratch());
  const first = (await compress({ ...run, modes: ["gain"], gain: { factor: 3 } })).exports.hf.path;
  const { exports } = await compress({ ...run, model: first, output: scratch(), export: ["hf", "onnx"] });
  const history = [
    { mode: "gain", config: { factor: 3 } },
    { mode: "quantize", config: { scheme: "w4a16" } },
  ];
  for (const { path } of Object.values(exports)) expect((await inspect(path)).history).toMatchObject(history);

  const model = await restore(run.model, exports.hf.path);
  expect(restored).toEqual([[{ factor: 3 }, { weight: NORM }]]);
  expect(model.history).toMatchObject(history);
  const saved = await valuesOf(exports.hf.path);
  for (const [name, weight] of weightsOf(model)) {
    expect(maxDifference((await readFloats(weight)).data, saved[name].data)).toBe(0);
  }
  await restore(first, exports.hf.path);
  expect(restored).toHaveLength(1);

  const other = await prepareRun(scratch(), { config: { intermediate_size: 96 } });
  await expect(restore(other.model, exports.hf.path)).rejects.toThrow(/was not made from.*gate_proj/);
  await expect(restore(exports.hf.path, first)).rejects.toThrow("their modes differ");
});
