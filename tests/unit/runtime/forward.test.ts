import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { floatsIn } from "../../../src/backends/backend.js";
import { openBackend } from "../../../src/backends/device.js";
import { readHfModel } from "../../../src/formats/hf/read.js";
import { locate } from "../../../src/formats/locate.js";
import { compress, type GenerateOptions, load } from "../../../src/index.js";
import { HEAD_WEIGHT } from "../../../src/model/language-model.js";
import { HIDDEN, makeSubBlock, OUTPUT } from "../../../src/model/sub-block.js";
import { ActivationStore } from "../../../src/runtime/activations.js";
import { randomSampler } from "../../../src/runtime/generate.js";
import { ModelRunner } from "../../../src/runtime/model-runner.js";
import { openRunner } from "../../../src/runtime/open-runner.js";
import type { Runner } from "../../../src/runtime/runner.js";
import { loadWeights } from "../../../src/runtime/weight-cache.js";
import { Random } from "../../../src/tensor/random.js";
import { type Floats, floats } from "../../../src/tensor/tensor.js";
import { maxDifference, range } from "../../support/numbers.js";
import { referenceLogits } from "../../support/reference-llama.js";
import { logitsOf, MICRO, SOME_IDS, valuesOf } from "../../support/runs.js";
import { scratchFolders } from "../../support/scratch.js";
import { randomFloats, writeTinyModel } from "../../support/tiny.js";

const scratch = scratchFolders();
const backend = await openBackend();
afterAll(() => backend.close());

const VOCABULARY = 259;
const SETTINGS = { headDim: 8, epsilon: 1e-5, theta: 10_000 };

const open = async (path: string) =>
  openRunner(await locate(path), { backend, activations: new ActivationStore() }, 1e9);

function randomIds(length: number): Int32Array {
  const random = new Random(length);
  return Int32Array.from({ length }, () => random.integer(VOCABULARY));
}

async function wholePass(runner: Runner, ids: Int32Array): Promise<Float32Array> {
  const result = new Float32Array(ids.length * VOCABULARY);
  let offset = 0;
  for await (const { data } of runner.logits([ids])) {
    result.set(data, offset);
    offset += data.length;
  }
  return result;
}

const rowOf = (logits: Float32Array, row: number) => logits.subarray(row * VOCABULARY, (row + 1) * VOCABULARY);

/** The largest difference from the whole-sequence pass of `reference`, over a batch of prompts and 6 more tokens. */
async function decodingError(runner: Runner, reference: Runner, promptLengths: number[]): Promise<number> {
  const sequences = promptLengths.map((length) => randomIds(length + 6));
  const expected: Float32Array[] = [];
  for (const ids of sequences) expected.push(await wholePass(reference, ids));
  const decoding = runner.decode(sequences.length);
  const errors: number[] = [];
  for (const step of range(7)) {
    const ends = promptLengths.map((length) => length + step);
    const { data } = await decoding.feed(sequences.map((ids, i) => ids.subarray(step ? ends[i] - 1 : 0, ends[i])));
    errors.push(...ends.map((end, i) => maxDifference(rowOf(data, i), rowOf(expected[i], end - 1))));
  }
  return Math.max(...errors);
}

const UNEVEN_LAYERS = {
  num_hidden_layers: 4,
  block_configs: [
    { attention: { num_key_value_heads: 2 }, ffn: { intermediate_size: 256 } },
    { attention: { num_key_value_heads: 1 }, ffn: { intermediate_size: 128 } },
    { attention: { no_op: true }, ffn: { intermediate_size: 64 } },
    { attention: { num_attention_heads: 2 }, ffn: { no_op: true } },
  ],
};

describe.each([
  ["a Llama", { rope_theta: 500 }, { theta: 500 }],
  ["a tied Llama with biases", { tie_word_embeddings: true, attention_bias: true, mlp_bias: true }, {}],
  ["a Mistral with a sliding window", { model_type: "mistral", sliding_window: 5 }, { window: 5 }],
  ["a Qwen2 in float16", { model_type: "qwen2", dtype: "float16", num_key_value_heads: 1 }, {}],
  ["a Qwen3 in bfloat16, with q/k norm", { model_type: "qwen3", dtype: "bfloat16", head_dim: 16 }, { headDim: 16 }],
  ["layers that differ in shape", UNEVEN_LAYERS, {}],
])("%s", (_, config, settings) => {
  let [model, onnx] = ["", ""];
  let expected: number[];
  beforeAll(async () => {
    model = await writeTinyModel(scratch(), { config: { ...MICRO, ...config } });
    const report = await compress({ model, output: scratch(), modes: [], export: ["onnx"], fidelity: null });
    onnx = report.exports.onnx.path;
    expected = referenceLogits(await valuesOf(model), SOME_IDS, { ...SETTINGS, ...settings }).flat();
  });

  test("gives the logits of the plain reference, also as ONNX", async () => {
    expect(maxDifference(await logitsOf(model), expected)).toBeLessThan(1e-4);
    expect(maxDifference(await logitsOf(onnx), expected)).toBeLessThan(1e-4);
  });

  test("decodes with a KV cache as it scores whole sequences, also as ONNX", async () => {
    const [runner, exported] = [await open(model), await open(onnx)];
    // The cache grows by 64, and prompts are fed in pieces of 256.
    for (const lengths of [
      [1, 61, 9],
      [253, 2, 317],
    ]) {
      expect(await decodingError(runner, runner, lengths)).toBeLessThan(1e-4);
    }
    expect(await decodingError(exported, runner, [61])).toBeLessThan(1e-3);
    await exported.close();
  });
});

describe("one model", () => {
  let model = "";
  let tensors: Record<string, Floats>;
  beforeAll(async () => {
    model = await writeTinyModel(scratch(), { config: { ...MICRO, max_position_embeddings: 600 } });
    tensors = await valuesOf(model);
  });

  async function generated(folder: string, prompt: string, options: GenerateOptions) {
    const loaded = await load(folder);
    const tokens = [];
    try {
      for await (const token of loaded.generate(prompt, options)) tokens.push(token);
    } finally {
      await loaded.close();
    }
    return tokens;
  }
  const idsOf = async (...args: Parameters<typeof generated>) => (await generated(...args)).map(({ id }) => id);

  test("gives the same logits on WASM, and as ONNX past one piece of logits", async () => {
    const ids = [...randomIds(530)];
    const { exports } = await compress({ model, output: scratch(), modes: [], export: ["onnx"], fidelity: null });
    const native = await logitsOf(model, ids);
    expect(maxDifference(await logitsOf(model, ids, { device: "wasm" }), native)).toBeLessThan(1e-4);
    expect(maxDifference(await logitsOf(exports.onnx.path, ids), native)).toBeLessThan(1e-3);
  });

  test("generates the reference's most likely tokens, up to any of its end tokens", async () => {
    const ids = [1, ...Buffer.from("Hi").map((byte) => byte + 3)];
    for (const _ of range(6)) {
      const last = referenceLogits(tensors, ids, SETTINGS)[ids.length - 1];
      ids.push(last.indexOf(Math.max(...last)));
    }
    const expected = ids.slice(3);
    expect(await idsOf(model, "Hi", { maxNewTokens: 6 })).toEqual(expected);

    const stopping = await writeTinyModel(scratch(), { config: MICRO });
    writeFileSync(join(stopping, "generation_config.json"), JSON.stringify({ eos_token_id: [2, expected[2]] }));
    expect(await idsOf(stopping, "Hi", {})).toEqual(expected.slice(0, expected.indexOf(expected[2]) + 1));
  });

  test("samples by its seed, and ends where the context does", async () => {
    const sample = (seed: number) => idsOf(model, "Hi", { maxNewTokens: 8, temperature: 1, seed });
    expect(await sample(1)).toEqual(await sample(1));
    expect(await sample(1)).not.toEqual(await sample(2));
    expect(await generated(model, "a".repeat(597), {})).toHaveLength(2);
  });

  test("refuses a prompt that is empty, too long or outside the vocabulary", async () => {
    await expect(logitsOf(model, [])).rejects.toThrow("0 tokens");
    await expect(generated(model, "a".repeat(599), {})).rejects.toThrow(/600 tokens.*1 to 599/);
    await expect(logitsOf(model, [1, 259])).rejects.toThrow("token id 259");
  });
});

test("sampling follows the softmax at its temperature", async () => {
  const logits = range(4000).flatMap(() => [0, -1e4, Math.log(9)]);
  const tokens = await randomSampler(backend, 2, 0, "test")(floats([4000, 3], Float32Array.from(logits)), 0);
  expect(tokens).not.toContain(1);
  expect(Math.abs(tokens.filter((token) => token === 2).length / 4000 - 0.75)).toBeLessThan(0.025);
});

test("a head whose checkpoint rounds its input is run so", async () => {
  const model = await readHfModel(await writeTinyModel(scratch(), { config: MICRO }));
  const table = model.head.weights[HEAD_WEIGHT];
  const rounded = { ...table, encoding: { ...table.encoding, inputs: { type: "fp8", per: "token" } } } as const;
  const head = makeSubBlock(model.head.spec, (name) => (name === HEAD_WEIGHT ? rounded : model.head.weights[name]));
  const hidden = randomFloats([3, MICRO.hidden_size]);
  const wanted = await backend.run(head.graph, { ...(await loadWeights(head.weights)), [HIDDEN]: hidden });
  const errorWith = async (own: typeof head) => {
    const runner = new ModelRunner({ ...model, head: own }, { backend, activations: new ActivationStore() }, 0);
    return maxDifference((await runner.project(hidden)).data, floatsIn(wanted, OUTPUT).data);
  };
  expect(await errorWith(head)).toBeLessThan(1e-5);
  expect(await errorWith(model.head)).toBeGreaterThan(1e-3);
});
