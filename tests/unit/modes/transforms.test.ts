import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { type CompressConfig, compress, inspect, restore } from "../../../src/index.js";
import { cholesky } from "../../../src/linalg/cholesky.js";
import { addToDiagonal } from "../../../src/linalg/damping.js";
import { multiply } from "../../../src/linalg/multiply.js";
import { sparseGpt, wanda } from "../../../src/modes/sparsify/masks.js";
import { spreadingRotation } from "../../../src/modes/transform/hadamard.js";
import { Random } from "../../../src/tensor/random.js";
import { type Floats, floats } from "../../../src/tensor/tensor.js";
import { sharedEngine } from "../../support/engine.js";
import { FAMILY_CONFIGS, FAMILY_NAMES } from "../../support/families.js";
import { logitsOf, prepareRun, valuesOf } from "../../support/runs.js";
import { scratchFolders } from "../../support/scratch.js";
import { randomFloats } from "../../support/tiny.js";
import { largestGap } from "../../support/uneven.js";

const scratch = scratchFolders();
const { backend } = await sharedEngine();

/** One channel of each norm is 30 times the others, and the layers that read it make up for that. */
function withOutliers(tensors: Record<string, Floats>) {
  for (const [name, { shape, data }] of Object.entries(tensors)) {
    if (/(input|attention)_layernorm/.test(name)) data[3] *= 30;
    if (/([qkv]|gate|up)_proj.weight/.test(name)) for (let i = 3; i < data.length; i += shape[1]) data[i] /= 30;
  }
}

async function run(settings: CompressConfig, config = {}, edit = withOutliers) {
  const own = await prepareRun(scratch(), { config, edit });
  const report = await compress({ ...own, modes: undefined, data: { ...own.data, samples: 32 }, ...settings });
  const saved = join(own.output, "hf");
  const [before, after] = [await logitsOf(own.model), await logitsOf(saved)];
  return {
    model: own.model,
    saved,
    report,
    gap: largestGap(before, after),
    error: Math.hypot(...after.map((value, i) => value - before[i])),
  };
}

const FAMILIES = {
  "GQA and biases everywhere": { attention_bias: true, mlp_bias: true },
  "biased qkv and a tied head": { model_type: "qwen2", tie_word_embeddings: true },
  "q and k norms": { model_type: "qwen3", head_dim: 16 },
};

describe.each(Object.entries(FAMILIES))("with %s, the logits stay as they were", (_, config) => {
  it.each([{ smooth: {} }, { smooth: { method: "awq" } }, { rotate: { residual: true } }])(
    "after %j",
    async (settings) => {
      const { model, saved, gap } = await run(settings, config);
      expect(gap).toBeLessThan(1e-4);
      const [before, after] = [await valuesOf(model), await valuesOf(saved)];
      for (const layer of ["self_attn.v_proj", "mlp.up_proj"].map((name) => `model.layers.1.${name}.weight`))
        expect(largestGap(before[layer].data, after[layer].data)).toBeGreaterThan(0.01);
      expect((await restore(model, saved)).history).toHaveLength(1);
    },
  );
});

it.each(FAMILY_NAMES)("the logits of %s stay as they were after rotate and smooth", async (family) => {
  const layers = family.startsWith("nemotron") || family === "deci" ? {} : { num_hidden_layers: 1 };
  const own = await prepareRun(scratch(), { config: { ...FAMILY_CONFIGS[family], ...layers }, edit: withOutliers });
  const saved = (await compress({ ...own, modes: ["rotate", "smooth"] })).exports.hf.path;
  expect(largestGap(await logitsOf(own.model), await logitsOf(saved))).toBeLessThan(1e-4);
});

describe("smooth", () => {
  it("folds into (1 + w) norms", async () => {
    const { model, saved, gap } = await run({ smooth: {} }, { ...FAMILY_CONFIGS.gemma3, num_hidden_layers: 1 });
    const norm = async (folder: string) => (await valuesOf(folder))["model.layers.0.input_layernorm.weight"].data;
    expect(largestGap(await norm(model), await norm(saved))).toBeGreaterThan(0.1);
    expect(gap).toBeLessThan(1e-4);
  });

  it("lists the layers that it leaves, in the plan and in the report", async () => {
    const config = { ...FAMILY_CONFIGS.nemotron_h, num_hidden_layers: 2, hybrid_override_pattern: "*-" };
    const { model, saved, report } = await run({ smooth: {} }, config);
    const squared = "model.layers.1.mlp.down_proj";
    expect(report.modes[0].details).toEqual({ unsmoothed: [squared] });
    expect(report.notes).toContainEqual(expect.stringContaining(`${squared} stay unsmoothed`));
    expect((await valuesOf(saved))[`${squared}.weight`]).toEqual((await valuesOf(model))[`${squared}.weight`]);
  });

  it("evens out an outlying channel", async () => {
    const { data } = (await valuesOf((await run({ smooth: { alpha: 1 } })).saved))[
      "model.layers.0.input_layernorm.weight"
    ];
    expect(Math.max(...data) / Math.min(...data)).toBeLessThan(3);
  });

  it("by awq lowers the error of plain rounding", async () => {
    const quantize = { algorithm: "rtn" };
    const { error } = await run({ modes: ["smooth", "quantize"], smooth: { method: "awq", group_size: 32 }, quantize });
    expect(error).toBeLessThan(0.7 * (await run({ quantize })).error);
  });
});

describe("rotate", () => {
  it.each([8, 9, 24])("has an orthogonal matrix of size %i with no large entry", async (size) => {
    const rotation = spreadingRotation(size, new Random(0));
    const identity = floats([size, size]);
    addToDiagonal(identity, 1);
    expect(
      largestGap((await multiply(backend, rotation, rotation, { transposeB: true })).data, identity.data),
    ).toBeLessThan(1e-6);
    expect(Math.max(...rotation.data.map(Math.abs))).toBeLessThan(Math.sqrt(2 / size));
  });

  it("keeps a tie unless told otherwise, and says so", async () => {
    const { saved, report, gap } = await run({ rotate: {} }, { tie_word_embeddings: true });
    expect([(await inspect(saved)).tied_embeddings, report.notes[0], gap < 1e-4]).toEqual([
      true,
      expect.stringMatching(/would untie/),
      true,
    ]);
  });

  it("cannot be followed by bypass", async () => {
    await expect(run({ modes: ["rotate", "quantize", "bypass"] })).rejects.toThrow(/bypass cannot come after rotate/);
  });
});

describe("sparsify", () => {
  const zerosIn = (values: Float32Array) => values.filter((value) => value === 0).length;

  it("has the update of Optimal Brain Surgeon, and beats Wanda on correlated inputs", async () => {
    const [inputs, outputs] = [136, 5];
    const x = await multiply(backend, randomFloats([400, 40]), randomFloats([40, inputs], 1), {
      plus: randomFloats([400, inputs], 2),
    });
    const hessian = await multiply(backend, x, x, { transposeA: true });
    const original = randomFloats([inputs, outputs], 3);
    const [solved, plain] = [0, 1].map(() => floats(original.shape, original.data.slice()));
    await sparseGpt(backend, solved, await cholesky(backend, hessian), { zeros: 2, run: 4 });
    wanda(
      plain,
      Float32Array.from({ length: inputs }, (_, i) => Math.sqrt(hessian.data[i * (inputs + 1)])),
      { zeros: 2, run: 4 },
    );
    const errorOf = ({ data }: Floats) =>
      floats(
        original.shape,
        data.map((value, i) => value - original.data[i]),
      );
    const [better, worse] = await Promise.all(
      [solved, plain].map(async (own) => Math.hypot(...(await multiply(backend, x, errorOf(own))).data)),
    );
    expect(better).toBeLessThan(0.6 * worse);
    // The first input is settled last, so where it is kept, no change of it could lower the loss.
    const slopes = (await multiply(backend, hessian, errorOf(solved))).data.subarray(0, outputs);
    expect(slopes.map((slope, i) => Number(Math.abs(slope) < 0.1 === (solved.data[i] !== 0)))).toEqual(
      new Float32Array(outputs).fill(1),
    );
  });

  it.each(["sparsegpt", "wanda"])("by %s leaves 2 of every 4, or a share", async (algorithm) => {
    const patterned = await valuesOf((await run({ sparsify: { algorithm, ignore: "o_proj" } })).saved);
    const { data } = patterned["model.layers.1.mlp.down_proj.weight"];
    expect(
      new Set(Array.from({ length: data.length / 4 }, (_, i) => zerosIn(data.subarray(4 * i, 4 * i + 4)))),
    ).toEqual(new Set([2]));
    for (const name of ["lm_head.weight", "model.layers.0.self_attn.o_proj.weight"])
      expect(zerosIn(patterned[name].data)).toBe(0);
    const loose = (await valuesOf((await run({ sparsify: { algorithm, sparsity: "75%" } })).saved))[
      "model.layers.0.mlp.up_proj.weight"
    ].data;
    expect(zerosIn(loose)).toBe(0.75 * loose.length);
  });

  it.each([
    [{ sparsity: "3:5" }, /pattern such as "2:4"/],
    [{ sparsity: "4:8" }, /down_proj.* no multiple of 8/],
    [{ ignore: ["dawn_proj"] }, /Did you mean down_proj/],
  ])("refuses %j", async (sparsify, message) => {
    await expect(run({ sparsify }, { intermediate_size: 60 })).rejects.toThrow(message);
  });
});
