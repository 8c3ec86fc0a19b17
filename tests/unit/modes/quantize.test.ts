import { existsSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { readHfModel } from "../../../src/formats/hf/read.js";
import { openShards } from "../../../src/formats/hf/shards.js";
import { type CompressConfig, compress, InputError, inspect, weightsOf } from "../../../src/index.js";
import { describeEncoding, isQuantized } from "../../../src/model/weight.js";
import { idleKeyNotes, methodOf, quantizeSchema } from "../../../src/modes/quantize/config.js";
import type { Floats } from "../../../src/tensor/tensor.js";
import { maxDifference, range } from "../../support/numbers.js";
import { referenceLogits } from "../../support/reference-llama.js";
import { failureOf, logitsOf, prepareRun, readJson, SOME_IDS, valuesOf, watchRun } from "../../support/runs.js";
import { scratchFolders } from "../../support/scratch.js";
import { writeText } from "../../support/tiny.js";

const scratch = scratchFolders();
const BOTH = ["hf", "onnx"];
const RTN = { algorithm: "rtn" };
const UP = "model.layers.0.mlp.up_proj.weight";
const DOWN = "model.layers.0.mlp.down_proj.weight";

const prepare = (config: Record<string, unknown> = {}) => prepareRun(scratch(), { config });

/** How each matrix of the hf export is stored, by a short name such as "0.mlp.up_proj". */
async function storedAs(run: CompressConfig, quantize: object): Promise<Record<string, string>> {
  const { exports } = await compress({ ...run, quantize: { ...RTN, ...quantize } });
  const matrices = [...weightsOf(await readHfModel(exports.hf.path))].filter(([, { shape }]) => shape.length === 2);
  const short = (name: string) => name.replace(/^model\.(layers\.)?|\.weight$/g, "");
  return Object.fromEntries(matrices.map(([name, { encoding }]) => [short(name), describeEncoding(encoding)]));
}

/** The message of a run that must be refused before it writes anything. */
async function refusal(config: CompressConfig): Promise<string> {
  const output = join(scratch(), "out");
  const error = await failureOf(compress({ ...config, output }));
  expect(error).toBeInstanceOf(InputError);
  expect(existsSync(output)).toBe(false);
  return error.message;
}

async function expectExportsAgree(output: string): Promise<void> {
  expect(maxDifference(await logitsOf(join(output, "onnx")), await logitsOf(join(output, "hf")))).toBeLessThan(1e-4);
}

describe("KL on held-out text", () => {
  let kl: (quantize: object) => Promise<number>;
  beforeAll(async () => {
    const run = await prepare({ hidden_size: 64, intermediate_size: 128 });
    const data = {
      calibration: writeText(join(scratch(), "calibration.txt"), 5000, 1),
      evaluation: writeText(join(scratch(), "evaluation.txt"), 2000, 2),
      samples: 32,
      evaluation_samples: 8,
      seq_len: 128,
    };
    kl = async (quantize) => {
      const report = await compress({ ...run, data, quantize, fidelity: { max_new_tokens: 0 } });
      return report.fidelity?.hf.overall.kl.mean ?? Number.NaN;
    };
  });

  test("is lowest with the refit, which is the default, then with plain GPTQ, then with rtn", async () => {
    const [refit, plain, rtn] = [await kl({}), await kl({ refit: false }), await kl(RTN)];
    expect(refit).toBeGreaterThan(0);
    expect(refit).toBeLessThan(0.9 * plain);
    expect(plain).toBeLessThan(0.9 * rtn);
    expect(await kl({ scheme: "w8a16" })).toBeLessThan(refit / 50);
  });

  test("falls with smaller groups", async () => {
    expect(await kl({ ...RTN, group_size: 16 })).toBeLessThan(await kl({ ...RTN, group_size: "channel" }));
  });
});

describe("formats", () => {
  const CASES = [4, 8].flatMap((bits) =>
    [16, null].flatMap((size) => [true, false].map((symmetric) => ({ bits, size, symmetric }))),
  );

  test.each(CASES)("int$bits, groups of $size, symmetric $symmetric, in both exports", async (format) => {
    const { bits, size, symmetric } = format;
    const run = await prepare({ num_hidden_layers: 1, intermediate_size: 80 });
    const quantize = { ...RTN, scheme: `w${bits}a16`, group_size: size, symmetric };
    const { exports } = await compress({ ...run, quantize, export: BOTH });
    expect(readJson(exports.hf.path, "config.json").quantization_config).toMatchObject({
      quant_method: "compressed-tensors",
      ignore: ["lm_head"],
      config_groups: {
        group_0: { weights: { num_bits: bits, group_size: size, symmetric, strategy: size ? "group" : "channel" } },
      },
    });
    const [before, after] = [await valuesOf(run.model), await valuesOf(exports.hf.path)];
    const step = Math.max(...before[DOWN].data.map(Math.abs)) / 2 ** (bits - 1);
    const error = maxDifference(after[DOWN].data, before[DOWN].data);
    expect(error).toBeGreaterThan(step / 8);
    expect(error).toBeLessThanOrEqual(step);
    const expected = referenceLogits(after, SOME_IDS, { headDim: 8, epsilon: 1e-5, theta: 10_000 }).flat();
    for (const { path } of Object.values(exports)) {
      expect(maxDifference(await logitsOf(path), expected)).toBeLessThan(1e-4);
    }
  });

  test.each([
    [128, 256, "int4 g128", "int4 g128"],
    [128, 192, "int4 g64", "int4 g64"],
    [64, 96, "int4 g32", "int4 g32"],
    [128, 200, "int4 g128", "int4 per channel"],
  ])("the default group size for hidden %i and FFN %i", async (hidden_size, intermediate_size, up, down) => {
    const run = await prepare({ num_hidden_layers: 1, hidden_size, intermediate_size });
    expect(await storedAs(run, {})).toMatchObject({ "0.mlp.up_proj": up, "0.mlp.down_proj": down });
  });

  test("FFN 200 with groups of 128 is refused with the layers and the sizes that work", async () => {
    const run = await prepare({ hidden_size: 128, intermediate_size: 200 });
    expect(await refusal({ ...run, quantize: { group_size: 128 } })).toMatch(
      /200 inputs of model\.layers\.0\.mlp\.down_proj, model\.layers\.1\.mlp\.down_proj.*8, 4, 2, channel/,
    );
  });

  test("a wide 4-bit onnx export multiplies in int8, unless it is told not to", async () => {
    const run = await prepare({ hidden_size: 512, intermediate_size: 64, num_hidden_layers: 1, attention_bias: true });
    const gap = async (scheme: string, onnx_products?: "float" | "int8") => {
      const { exports } = await compress({ ...run, quantize: { ...RTN, scheme }, export: BOTH, onnx_products });
      return maxDifference(await logitsOf(exports.onnx.path), await logitsOf(exports.hf.path));
    };
    for (const rounded of [await gap("w4a16"), await gap("w8a16", "int8")]) {
      expect(rounded).toBeGreaterThan(1e-3);
      expect(rounded).toBeLessThan(0.2);
    }
    for (const exact of [await gap("w4a16", "float"), await gap("w8a16")]) expect(exact).toBeLessThan(1e-4);
  });

  test("groups of 512 are refused for onnx before any work", async () => {
    const run = await prepare({ intermediate_size: 512 });
    const quantize = { overrides: { down_proj: { group_size: 512 } } };
    expect(await refusal({ ...run, quantize, export: BOTH })).toMatch(/onnx.*down_proj.*512/);
  });
});

describe("choosing layers", () => {
  test("ignore and overrides match by glob, and the later override wins", async () => {
    const overrides = { "*.mlp.*": "w8a16", "layers.10.*.down_proj": { scheme: "w4a16", group_size: "channel" } };
    const ignore = ["lm_head", "layers.1", "re:.*0\\.self_attn\\.o_proj"];
    expect(await storedAs(await prepare({ num_hidden_layers: 11 }), { ignore, overrides })).toMatchObject({
      embed_tokens: "float32",
      lm_head: "float32",
      "0.self_attn.q_proj": "int4 g32",
      "0.self_attn.o_proj": "float32",
      "0.mlp.down_proj": "int8 g32",
      "1.self_attn.q_proj": "float32",
      "1.mlp.down_proj": "float32",
      "10.mlp.up_proj": "int8 g32",
      "10.mlp.down_proj": "int4 per channel",
    });
  });

  test.each([
    [{ ignore: ["lm_haed"] }, /quantize\.ignore has lm_haed.*Did you mean lm_head/],
    [{ overrides: { "*.dwon_proj": "w8a16" } }, /quantize\.overrides .*Did you mean \*\.down_proj/],
    [{ overrides: { lm_head: "w8a16" } }, /quantize\.ignore covers all/],
    [{ ignore: ["*"] }, /leaves no layer/],
    [{ ignore: ["re:("] }, /re:\(, which cannot be read/],
  ])("%j is refused", async (quantize, message) => {
    expect(await refusal({ ...(await prepare()), quantize })).toMatch(message);
  });

  test.each([
    [{ overrides: { k_proj: "w8a16" } }, /q_proj \(int4 g32\).*k_proj \(int8 g32\).*export=\[onnx\]/],
    [{ ignore: ["gate_proj"] }, /gate_proj \(not quantized\).*up_proj \(int4 g32\)/],
  ])("%j splits a fused set, which hf refuses and onnx runs", async (quantize, message) => {
    const run = { ...(await prepare()), quantize };
    expect(await refusal({ ...run, export: BOTH })).toMatch(message);
    const { fidelity } = await compress({ ...run, export: ["onnx"], fidelity: { max_new_tokens: 0 } });
    expect(fidelity?.onnx.overall.kl.mean).toBeLessThan(0.1);
  });

  test("a quantized model is not quantized again, with or without its history", async () => {
    const run = await prepare();
    const model = (await compress({ ...run, quantize: RTN })).exports.hf.path;
    expect(await refusal({ ...run, model })).toMatch(/been through quantize already/);
    writeFileSync(join(model, "mtcli.json"), '{"history": []}');
    expect(await refusal({ ...run, model })).toMatch(/quantized already.*unquantized model/);
  });
});

describe("hard cases", () => {
  const detailsOf = async (config: CompressConfig) => {
    const { modes, warnings, exports, data } = await compress(config);
    expect((await logitsOf(exports.hf.path)).every(Number.isFinite)).toBe(true);
    return { ...(modes[0].details as { fallbacks: { layer: string; damping?: number }[] }), warnings, data };
  };

  test.each([true, false])("8 identical tokens with damping 0 raise the damping (refit %s)", async (refit) => {
    const run = await prepare();
    const tokenizer = join(run.model, "tokenizer.json");
    writeFileSync(tokenizer, JSON.stringify({ ...readJson(tokenizer), post_processor: null }));
    writeFileSync(run.data.calibration, "aaaaaaaa");
    const data = { ...run.data, samples: 1, seq_len: 8 };
    const found = await detailsOf({ ...run, data, quantize: { damping: 0, refit } });
    expect(found.data.calibration).toMatchObject({ samples: 1, tokens: 8 });
    expect(new Set(found.fallbacks.map(({ layer }) => layer)).size).toBe(14);
    for (const { damping } of found.fallbacks) expect(damping).toBeGreaterThan(0);
    expect(found.warnings).toEqual([expect.stringMatching(/damping.*q_proj/)]);
  });

  test("a layer whose input is always zero is rounded to nearest, and listed", async () => {
    const run = await prepareRun(scratch(), { edit: (tensors) => tensors[UP].data.fill(0) });
    const { fallbacks } = await detailsOf(run);
    expect(fallbacks).toEqual([{ layer: "model.layers.0.mlp.down_proj", algorithm: "rtn" }]);
    const values = async () => (await valuesOf(join(run.output, "hf")))[DOWN].data;
    expect(maxDifference(await values(), (await valuesOf(run.model))[DOWN].data)).toBeLessThan(0.1);
  });

  test.each([
    ["float32", UP, Number.NaN],
    ["bfloat16", "model.norm.weight", Number.NEGATIVE_INFINITY],
    ["float16", "model.embed_tokens.weight", 1e6],
  ])("in %s, %s with %d is an error that names it", async (dtype, name, value) => {
    const edit = (tensors: Record<string, Floats>) => tensors[name].data.set([value], 20);
    expect(await refusal(await prepareRun(scratch(), { config: { dtype }, edit }))).toContain(`${name} holds an Inf`);
  });

  const ZERO_CASES = ["float32", "float16", "bfloat16"].flatMap((dtype) =>
    ["rtn", "gptq"].flatMap((algorithm) => [true, false].map((symmetric) => ({ dtype, algorithm, symmetric }))),
  );

  test.each(ZERO_CASES)("zeros and 1e-30 in $dtype, by $algorithm, symmetric $symmetric", async (settings) => {
    const { dtype, ...quantize } = settings;
    // Rows of 64, in groups of 32: a row of zeros, a group of zeros, and a row of 1e-30.
    const edit = (tensors: Record<string, Floats>) => tensors[DOWN].data.fill(0, 0, 96).fill(1e-30, 128, 192);
    const run = await prepareRun(scratch(), { config: { dtype, num_hidden_layers: 1 }, edit });
    const scheme = quantize.symmetric ? "w4a16" : "w8a16";
    const { exports } = await compress({ ...run, quantize: { ...quantize, scheme }, export: BOTH });
    const stored = await weightsOf(await readHfModel(exports.hf.path))
      .get(DOWN)
      ?.read();
    const scales = stored && isQuantized(stored) ? [...stored.scales] : expect.unreachable();
    expect(scales.filter((scale) => scale === 0 || !Number.isFinite(scale))).toEqual([]);
    const { data } = (await valuesOf(exports.hf.path))[DOWN];
    expect(maxDifference(data.subarray(0, 96), new Float32Array(96))).toBe(0);
    // The refit may use that row to make up for the errors of earlier layers.
    const tolerance = quantize.algorithm === "rtn" ? 2e-30 : 0.2;
    expect(maxDifference(data.subarray(128, 192), new Float32Array(64))).toBeLessThan(tolerance);
    await expectExportsAgree(run.output);
  });

  test.each([
    ["left alone stay tied and count once", ["lm_head"], true],
    ["with the head quantized are untied", [], false],
  ])("tied embeddings that are %s", async (_, ignore, tied) => {
    const run = await prepare({ tie_word_embeddings: true, num_hidden_layers: 1 });
    const report = await compress({ ...run, quantize: { ignore }, export: BOTH });
    const { path } = report.exports.hf;
    const [table, linear, norms] = [259 * 32, 2 * 32 * 32 + 2 * 16 * 32 + 3 * 64 * 32, 3 * 32];
    const quantized = linear + (tied ? 0 : table);
    expect(report.model.parameters).toBe(table + linear + norms);
    expect(report.result).toEqual({
      parameters: table + norms + quantized,
      weight_bytes: 4 * (table + norms) + quantized / 2 + (4 * quantized) / 32,
    });
    expect(await inspect(path)).toMatchObject({ ...report.result, tied_embeddings: tied });
    for (const format of BOTH) expect(readJson(run.output, format, "config.json").tie_word_embeddings).toBe(tied);
    const heads = [...(await openShards(path)).keys()].filter((name) => name.startsWith("lm_head")).sort();
    expect(heads).toEqual(tied ? [] : ["packed", "scale", "shape"].map((part) => `lm_head.weight_${part}`));
    const embedding = async (folder: string) => (await valuesOf(folder))["model.embed_tokens.weight"].data;
    expect(maxDifference(await embedding(path), await embedding(run.model))).toBe(0);
    await expectExportsAgree(run.output);
  });

  test("FFN [256, 128, 64] with KV heads [2, 1, none] is quantized, and its onnx export runs", async () => {
    const block_configs = range(3).map((layer) => ({
      attention: layer < 2 ? { num_key_value_heads: 2 - layer } : { no_op: true },
      ffn: { intermediate_size: 256 >> layer },
    }));
    const run = await prepare({ num_hidden_layers: 3, block_configs });
    const fidelity = { max_new_tokens: 4 };
    const report = await compress({ ...run, quantize: { scheme: "w8a16" }, export: ["onnx"], fidelity });
    expect(report.modes[0].details).toMatchObject({ layers: { "int8 g32": 7 + 7 + 3 } });
    expect(report.fidelity?.onnx.overall.kl.mean).toBeGreaterThan(0);
    expect(report.fidelity?.onnx.overall.kl.mean).toBeLessThan(1e-3);
  });

  test.each([
    ["samples of 600 tokens", [600, 600], 3],
    ["lengths 40, 7 and 23", [40, 7, 23], 1],
  ])("of %s every token is used and reported, and no padding", async (_, lengths, samples) => {
    const run = await prepare();
    const calibration = join(scratch(), "rows.jsonl");
    // The tokenizer starts each row with a token of its own.
    writeFileSync(calibration, lengths.map((length) => JSON.stringify({ text: "x".repeat(length - 1) })).join("\n"));
    const { data, warnings } = await compress({ ...run, data: { calibration, samples: 8, seq_len: 512 } });
    const { tokens, available_tokens } = data.calibration ?? expect.unreachable();
    expect(data.calibration).toMatchObject({ samples, documents: lengths.length });
    expect(tokens).toBe(available_tokens);
    expect(tokens).toBe(lengths.reduce((a, b) => a + b));
    expect(warnings[0]).toContain(`only ${samples} of the 8 samples`);
  });

  test("only blank lines are an error", async () => {
    const run = await prepare();
    writeFileSync(run.data.calibration, "\n  \n\n");
    expect(await refusal(run)).toMatch(/text\.txt.*no text/);
  });
});

test.each([
  [{ algorithm: "rtn", sweeps: 3, alpha: 0.8 }, ["rtn does not use quantize.sweeps, quantize.alpha."]],
  [{ algorithm: "smoothquant", sweeps: 3, alpha: 0.8 }, []],
  [{ calibrator: "minmax" }, ["A language model does not use quantize.calibrator."]],
])("the plan names the keys of %j that have no effect", (keys, notes) => {
  const config = quantizeSchema.parse(keys);
  expect(idleKeyNotes(config, methodOf(config, 1))).toEqual(notes);
});

test("rtn with no check leaves the text unread and says so, unless it has scales to calibrate", async () => {
  const run = await prepare({ num_hidden_layers: 1 });
  const unread = "data.calibration is not read, as this run neither calibrates nor checks.";
  const [plain, scaled] = [
    await watchRun({ ...run, quantize: RTN }),
    await watchRun({ ...run, quantize: { ...RTN, scheme: "fp8" } }),
  ];
  expect([plain, scaled].map(({ report }) => report.notes.includes(unread))).toEqual([true, false]);
  expect([plain, scaled].map(({ tasks }) => tasks.includes("Tokenizing text.txt"))).toEqual([false, true]);
  expect(await refusal({ ...run, quantize: RTN, data: { calibration: "absent.txt" } })).toContain("absent.txt");
});
