import { existsSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { readCheckpoint } from "../../../src/formats/checkpoint.js";
import { readHfModel } from "../../../src/formats/hf/read.js";
import { openShards } from "../../../src/formats/hf/shards.js";
import {
  type CompressConfig,
  compress,
  InputError,
  type RunReport,
  readFloats,
  restore,
  weightsOf,
} from "../../../src/index.js";
import { isTied } from "../../../src/model/language-model.js";
import { sizeOf } from "../../../src/model/model.js";
import { describeEncoding, readQuantized } from "../../../src/model/weight.js";
import type { BlockReport } from "../../../src/modes/bypass/block.js";
import { fitGrid, roundToNearest } from "../../../src/modes/quantize/grid.js";
import { dequantize } from "../../../src/tensor/quantized.js";
import type { Floats } from "../../../src/tensor/tensor.js";
import { sharedEngine } from "../../support/engine.js";
import { maxDifference } from "../../support/numbers.js";
import { digestsOf, failureOf, logitsOf, MICRO, prepareRun, readJson, valuesOf, watchRun } from "../../support/runs.js";
import { scratchFolders } from "../../support/scratch.js";
import { randomFloats, writeTinyModel } from "../../support/tiny.js";

await sharedEngine();
const scratch = scratchFolders();
const LAYER = "model.layers.0.";
const UP = `${LAYER}mlp.up_proj.weight`;
const LETTERS = Array.from("the text has small letters", (letter) => 3 + letter.charCodeAt(0));
const TIED = { tie_word_embeddings: true };

type Model = NonNullable<Parameters<typeof prepareRun>[1]>;

async function run(quantize: object, model: Model = {}, more: Partial<CompressConfig> = {}) {
  const config = {
    ...(await prepareRun(scratch(), { ...model, config: { num_hidden_layers: 1, ...model.config } })),
    quantize,
    ...more,
  };
  const { report, notes } = await watchRun(config);
  return { config, report, notes, hf: join(config.output, "hf") };
}

const scalar = async (folder: string, name: string): Promise<number> =>
  Number((await (await openShards(folder)).get(name)?.read())?.data[0]);

const squaredGap = (a: Float32Array, b: Float32Array): number =>
  a.reduce((sum, value, i) => sum + (value - b[i]) ** 2, 0);

describe.each(["w2a16", "w3a16", "w4a8", "w8a8", "fp8", "fp8_dynamic", "fp8_block", "nvfp4", "mxfp4"])(
  "%s",
  (scheme) => {
    test("zeros come back as zeros, under scales that are finite and not 0", async () => {
      const edit = (tensors: Record<string, Floats>): void => {
        tensors[UP].data.fill(0, 0, 32).fill(1e-30, 32, 64);
        tensors[`${LAYER}self_attn.o_proj.weight`].data.fill(0);
      };
      const { config, hf } = await run({ scheme }, { edit });
      const values = await valuesOf(hf);
      expect(values[UP].data.subarray(0, 32).every((value) => value === 0)).toBe(true);
      expect(Math.max(...values[UP].data.subarray(32, 64).map(Math.abs))).toBeLessThan(1e-20);
      for (const weight of weightsOf(await readHfModel(hf)).values()) {
        if (weight.encoding.kind === "float") continue;
        expect((await readQuantized(weight)).scales.every((scale) => scale !== 0 && Number.isFinite(scale))).toBe(true);
      }
      expect((await logitsOf(hf)).every(Number.isFinite)).toBe(true);
      expect(sizeOf(await restore(config.model, hf)).parameters).toBe(
        sizeOf(await readHfModel(config.model)).parameters,
      );
    });
  },
);

test.each([
  ["fp8", "modelopt"],
  ["nvfp4", "modelopt"],
  ["w4a16", "modelopt"],
  ["mxfp4a16", "gguf"],
  ["q4_1", "gguf"],
  ["iq4_nl", "gguf"],
] as const)("%s: a row of zeros comes back as zeros from %s", async (scheme, format) => {
  const edit = (tensors: Record<string, Floats>) => tensors[UP].data.fill(0, 0, 32).fill(1e-30, 32, 64);
  const { path } = (await run({ scheme }, { edit }, { export: [format] })).report.exports[format];
  const { data } = await readFloats(weightsOf(await readCheckpoint(path, {})).get(UP) ?? expect.unreachable());
  expect(data.subarray(0, 32).every((value) => value === 0)).toBe(true);
  expect(data.subarray(32, 64).every((value) => Math.abs(value) < 1e-20)).toBe(true);
});

test.each(["nvfp4a16", "mxfp4a16", "fp8_dynamic"])("%s: GPTQ is closer than rounding to nearest", async (scheme) => {
  const gaps: number[] = [];
  for (const algorithm of ["gptq", "rtn"]) {
    const { config, hf } = await run({ scheme, algorithm });
    gaps.push(squaredGap(await logitsOf(hf, LETTERS), await logitsOf(config.model, LETTERS)));
  }
  expect(gaps[0]).toBeLessThan(gaps[1]);
});

test.each([true, false])(
  "NVFP4 groups with peaks of 100 and 1e-7 have stored scales above 0 (search: %s)",
  (search) => {
    const weights = randomFloats([2, 16]);
    weights.data.set(weights.data.map((value, i) => (i === 0 ? 100 : i < 16 ? value : value * 1e-7)));
    const grid = fitGrid(weights, { kind: "nvfp4", bits: 4, groupSize: 16, scaleDType: "float32" }, { search });
    const tensor = roundToNearest(weights, grid);
    expect(tensor.scales[1] / Number(tensor.tensorScale)).toBeCloseTo(2 ** -9, 8);
    expect(maxDifference(dequantize(tensor).data.subarray(16), weights.data.subarray(16))).toBeLessThan(1e-6);
  },
);

describe.each([
  ["nvfp4", "weight_global_scale", "input_global_scale"],
  ["fp8", "weight_scale", "input_scale"],
])("%s with k_proj ten times larger than q_proj", (scheme, weightScale, inputScale) => {
  test("fused layers share their scales, and both layouts hold one model", async () => {
    const edit = ({ [`${LAYER}self_attn.k_proj.weight`]: keys }: Record<string, Floats>) =>
      keys.data.set(keys.data.map((value) => 10 * value));
    const { hf, config } = await run({ scheme, kv_cache: "fp8" }, { edit }, { export: ["hf", "modelopt"] });
    const modelopt = join(config.output, "modelopt");
    for (const set of [
      ["self_attn.q", "self_attn.k", "self_attn.v"],
      ["mlp.gate", "mlp.up"],
    ]) {
      for (const scale of [weightScale, inputScale]) {
        const values = await Promise.all(set.map((layer) => scalar(hf, `${LAYER}${layer}_proj.${scale}`)));
        expect(values).toEqual(set.map(() => values[0]));
        const theirs = await scalar(
          modelopt,
          `${LAYER}${set[0]}_proj.${scale.replace("weight_global_scale", "weight_scale_2").replace("global_", "")}`,
        );
        expect(scheme === "nvfp4" ? theirs * values[0] : theirs / values[0]).toBeCloseTo(1, 6);
      }
    }
    expect(maxDifference(await logitsOf(modelopt), await logitsOf(hf))).toBeLessThan(1e-4);
  });
});

test.each([{ algorithm: "awq" }, { scheme: "fp8_dynamic", algorithm: "smoothquant", overrides: { mlp: "nvfp4a16" } }])(
  "the modelopt export of %j reads back as the hf export does",
  async (quantize) => {
    const { hf, config } = await run(quantize, {}, { export: ["hf", "modelopt"] });
    expect(await valuesOf(join(config.output, "modelopt"))).toEqual(await valuesOf(hf));
  },
);

test("the fidelity check sees the rounding of inputs and of the cache", async () => {
  const kl = async (quantize: object): Promise<number> => {
    const { report } = await run({ algorithm: "rtn", ...quantize }, {}, { fidelity: { max_new_tokens: 4 } });
    return Number(report.fidelity?.hf.overall.kl.mean);
  };
  expect(await kl({ scheme: "nvfp4" })).toBeGreaterThan(1.2 * (await kl({ scheme: "nvfp4a16" })));
  expect(await kl({ scheme: "w8a16", kv_cache: "fp8" })).toBeGreaterThan(1.5 * (await kl({ scheme: "w8a16" })));
});

describe("a tied table", () => {
  test.each([
    [{}, true, "float32", "float32"],
    [{ embedding: true }, true, "int4 g32", "int4 g32"],
    [{ head: "w8a16" }, true, "int8 g32", "int8 g32"],
    [{ embedding: true, head: false }, false, "int4 g32", "float32"],
    [{ embedding: false, head: true }, false, "float32", "int4 g32"],
    [{ embedding: "w8a16", head: true }, false, "int8 g32", "int4 g32"],
  ])("with %j", async (quantize, tied, ...encodings) => {
    const { hf, config } = await run(quantize, { config: TIED }, { export: ["hf", "onnx"] });
    const model = await readHfModel(hf);
    expect([isTied(model), readJson(hf, "config.json").tie_word_embeddings]).toEqual([tied, tied]);
    expect(
      [model.embedding, model.head.weights["lm_head.weight"]].map(({ encoding }) => describeEncoding(encoding)),
    ).toEqual(encodings);
    expect(sizeOf(model).parameters - sizeOf(await readHfModel(config.model)).parameters).toBe(tied ? 0 : 259 * 32);
    expect(sizeOf(await restore(config.model, hf))).toEqual(sizeOf(model));
    expect(maxDifference(await logitsOf(join(config.output, "onnx")), await logitsOf(hf))).toBeLessThan(1e-4);
  });
});

test("a run that is stopped after a block goes on to the same bytes", async () => {
  const quantize = { scheme: "nvfp4", kv_cache: "int8", embedding: "w4a16" };
  const { config, hf } = await run(quantize, { config: { ...TIED, num_hidden_layers: 2 } });
  const [again, stop] = [{ ...config, output: join(scratch(), "out") }, new AbortController()];
  const onProgress = (event: { type: string; task?: string; done?: number }): void => {
    if (event.task === "Quantizing" && event.done === 1) stop.abort();
  };
  await failureOf(compress(again, { signal: stop.signal, onProgress }));
  expect((await watchRun(again)).notes.join()).toContain("resuming after block 1");
  expect(digestsOf(join(again.output, "hf"))["model.safetensors"]).toBe(digestsOf(hf)["model.safetensors"]);
});

describe("float16 arithmetic", () => {
  const withChannel = (value: number): Model => ({
    edit: ({ "model.embed_tokens.weight": { data } }) => data.set(data.map((old, i) => (i % 32 === 3 ? value : old))),
  });

  test("a residual channel near 800 does not overflow the norms", async () => {
    const { config, report } = await run({ scheme: "q4f16" }, withChannel(800), { export: ["onnx"] });
    const [found, expected] = [await logitsOf(join(config.output, "onnx")), await logitsOf(config.model)];
    expect(maxDifference(found, expected)).toBeLessThan(0.02);
    expect(JSON.stringify(report)).not.toContain("65,504");
  });

  test("calibration that passes 65,504 is warned of", async () => {
    const { report } = await run({ scheme: "q4f16" }, withChannel(1e5), { export: ["onnx"] });
    expect(report.warnings.join()).toMatch(/Activations reach 1\d\d,\d{3} at model\.layers\.0\..*65,504/);
  });
});

/** Whether the run's last mode, which trains, kept what it had learned. */
function hasLearned({ modes }: RunReport): boolean {
  const details = modes.at(-1)?.details as BlockReport & { blocks?: BlockReport[] };
  return (details.blocks ?? [details]).every(({ before, after }) => after < before);
}

const TRAINING = { training_tokens: 1024, micro_batch_size: 4 };

describe("the zeros of a sparse model", async () => {
  const base = await prepareRun(scratch(), { config: { num_hidden_layers: 1 } });
  const sparse = (await compress({ ...base, modes: ["sparsify"] })).exports.hf.path;
  const zerosOf = async (path: string): Promise<string[]> => {
    const zeros: string[] = [];
    for (const [name, weight] of weightsOf(await readCheckpoint(path, {}))) {
      for (const [i, value] of (await readFloats(weight)).data.entries()) if (value === 0) zeros.push(`${name} ${i}`);
    }
    return zeros;
  };

  test.each([
    [["quantize", "bypass"], { symmetric: false }, "hf"],
    [["quantize", "bypass"], { scheme: "nvfp4" }, "hf"],
    [["quantize", "distill"], { scheme: "fp8", algorithm: "smoothquant" }, "hf"],
    [["quantize", "distill"], { scheme: "q4_0", algorithm: "awq" }, "gguf"],
    [["bypass"], undefined, "hf"],
    [["distill"], undefined, "hf"],
  ] as const)("last through %j with %j", async (modes, quantize, format) => {
    const training = { [modes[modes.length - 1]]: TRAINING };
    const models = { model: sparse, teacher: base.model, output: scratch() };
    const report = await compress({ ...base, ...models, modes: [...modes], quantize, ...training, export: [format] });
    expect(hasLearned(report)).toBe(true);
    const [before, after] = [await zerosOf(sparse), new Set(await zerosOf(report.exports[format].path))];
    expect(before).toHaveLength((2 * 32 * 32 + 2 * 16 * 32 + 3 * 64 * 32) / 2);
    expect(before.filter((zero) => !after.has(zero))).toEqual([]);
  });

  test.each(["q4_1", "iq4_nl"])("rule out %s, which has no exact zero, before any work", async (scheme) => {
    const output = join(scratch(), "out");
    const config = { ...base, output, modes: ["sparsify", "quantize"], quantize: { scheme }, export: ["gguf"] };
    expect((await failureOf(compress(config))).message).toMatch(/has no exact zero/);
    expect(existsSync(output)).toBe(false);
  });
});

test.each([
  ["nvfp4a16", "modelopt"],
  ["mxfp4", "hf"],
  ["iq4_nl", "gguf"],
  ["q4_1", "gguf"],
] as const)("distill keeps what it learns in %s, for %s", async (scheme, format) => {
  const more = { modes: ["quantize", "distill"], distill: TRAINING, export: [format] };
  expect(hasLearned((await run({ scheme, algorithm: "rtn" }, {}, more)).report)).toBe(true);
});

test("bypass trains through rounded weights and inputs, and leaves their formats", async () => {
  const quantize = { scheme: "nvfp4", kv_cache: "fp8", algorithm: "rtn", overrides: { mlp: "w4a8" } };
  const before = await run(quantize);
  const after = await run(quantize, {}, { modes: ["quantize", "bypass"], bypass: { training_tokens: 8000 } });
  const [block] = readJson(after.config.output, "report.json").modes[1].details.blocks;
  expect(block.after).toBeLessThan(0.97 * block.before);
  const [a, b] = [before, after].map(({ hf }) => readJson(hf, "config.json").quantization_config);
  expect(b).toEqual(a);
});

test.each(["nvfp4", "fp8"])("%s: padding an uneven model with zeros keeps its logits", async (scheme) => {
  const settings = { modes: ["prune", "quantize"], prune: { ffn_size: [64, 32], kv_heads: [1, 0] } };
  const { config, hf } = await run({ scheme, kv_cache: "fp8" }, { config: { num_hidden_layers: 2 } }, settings);
  const uneven = await logitsOf(hf);
  const { exports } = await compress({ ...config, stock_architecture: true });
  expect(exports.hf.layout).toBe("padded");
  expect(maxDifference(await logitsOf(hf), uneven)).toBeLessThan(1e-4);
});

test("modelopt takes uneven layers only padded, and no model in floats", async () => {
  const base = { ...(await prepareRun(scratch())), export: ["modelopt"] };
  const uneven = { ...base, modes: ["prune", "quantize"], prune: { ffn_size: [64, 32] }, quantize: { scheme: "fp8" } };
  expect((await failureOf(compress(uneven))).message).toMatch(/modelopt export cannot hold shapes.*stock_architecture/);
  expect((await failureOf(compress({ ...base, modes: [] }))).message).toMatch(/is for quantized weights/);
  expect(existsSync(base.output)).toBe(false);
  expect((await compress({ ...uneven, stock_architecture: true })).exports.modelopt.layout).toBe("padded");
});

test("puzzletron mixes schemes that have calibrated scales", async () => {
  const base = await prepareRun(scratch());
  const puzzletron = {
    search: ["precision"],
    precisions: ["nvfp4", "fp8"],
    constraints: { weights_mib: "64%" },
    num_solutions: 1,
  };
  const { exports } = await compress({ ...base, modes: ["puzzletron"], puzzletron } as CompressConfig);
  const model = await restore(base.model, exports.hf.path);
  expect([...weightsOf(model).keys()].filter((name) => /input_(global_)?scale/.test(name))).toHaveLength(14);
  expect((await logitsOf(exports.hf.path)).every(Number.isFinite)).toBe(true);
});

test("an expert that no token reaches gets valid scales, and the report counts each one's tokens", async () => {
  const config = { model_type: "mixtral", num_local_experts: 8, num_experts_per_tok: 1 };
  const base = await prepareRun(scratch(), { config: { num_hidden_layers: 1 } });
  const model = await writeTinyModel(scratch(), { config: { ...MICRO, num_hidden_layers: 1, ...config } });
  const data = { ...base.data, samples: 1, seq_len: 6 };
  const report = await compress({ ...base, model, data, quantize: { scheme: "fp8" } });
  const counts: number[] = readJson(base.output, "report.json").modes[0].details.expert_tokens[`${LAYER}mlp.experts`];
  expect([counts.length, counts.reduce((a, b) => a + b), Math.min(...counts)]).toEqual([8, 6, 0]);
  expect(report.warnings.join()).toContain("No calibration token reached");
  const scales = Object.entries(await valuesOf(report.exports.hf.path)).filter(([name]) =>
    name.endsWith("input_scale"),
  );
  expect(
    scales.map(
      ([
        ,
        {
          data: [scale],
        },
      ]) => scale > 0 && scale < 1,
    ),
  ).toEqual(new Array(4 + 3 * 8).fill(true));
});

test.each([
  [{ scheme: "nvfp4" }, "onnx", /onnx export cannot hold .* as nvfp4 \+ nvfp4 inputs.*hf holds .*nvfp4/],
  [{ scheme: "w3a16" }, "onnx", /cannot hold .* as int3/],
  [{ kv_cache: "fp8" }, "onnx", /with an fp8 KV cache/],
  [{ scheme: "q4_1" }, "onnx", /gguf holds/],
  [{ scheme: "q4_0" }, "hf", /gguf holds/],
  [{ scheme: "q4f16" }, "hf", /float16 arithmetic.*onnx holds .*q4f16/],
  [{ scheme: "w8a8" }, "modelopt", /modelopt holds fp8/],
  [{ symmetric: false }, "modelopt", /asymmetric/],
  [{ scheme: "w8a8" }, "gguf", /gguf/],
  [{ scheme: "fp8", overrides: { k_proj: "fp8_dynamic" } }, "modelopt", /servers fuse/],
  [{ embedding: "nvfp4a16" }, "hf", /embedding as nvfp4/],
  [{ head: true, ignore: ["lm_head"] }, "hf", /quantize.head is set, but quantize.ignore covers it/],
])("%j for %s is refused before any work", async (quantize, format, message) => {
  const config = { ...(await prepareRun(scratch())), quantize, export: [format as "hf"] };
  const error = await failureOf(compress(config));
  expect(error).toBeInstanceOf(InputError);
  expect(error.message).toMatch(message);
  expect(existsSync(config.output)).toBe(false);
});

test("a width that the scheme's groups do not divide is refused, with those that would do", async () => {
  const error = await failureOf(run({ scheme: "mxfp4" }, { config: { intermediate_size: 200 } }));
  expect(error.message).toMatch(/multiple of 32.*200 inputs of model.layers.0.mlp.down_proj \(192 or 224 would do\)/);
});
