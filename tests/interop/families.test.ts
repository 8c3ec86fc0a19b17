import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { Tokenizer } from "../../src/data/tokenizer.js";
import { inspect } from "../../src/index.js";
import { scratchFolders } from "../support/scratch.js";
import { largestGap } from "../support/uneven.js";
import { dataFolder, smolLM2, stories260K, unavailable } from "./environment.js";
import { type Job, mtcliLogits, type Outcome, runJobs, someIds } from "./jobs.js";

const scratch = scratchFolders();
const configs = join(dataFolder, "hf-configs");
const published = existsSync(configs)
  ? readdirSync(configs).filter((name) => existsSync(join(configs, name, "config.json")))
  : [];
const publishedConfig = (name: string) => JSON.parse(readFileSync(join(configs, name, "config.json"), "utf8"));

const SIZES = {
  num_hidden_layers: 3,
  hidden_size: 64,
  num_attention_heads: 4,
  num_key_value_heads: 2,
  intermediate_size: 100,
  vocab_size: 259,
  bos_token_id: 1,
  eos_token_id: 2,
};
const SLIDING = { use_sliding_window: true, sliding_window: 7 };
const LLAMA3 = { factor: 8, low_freq_factor: 1, high_freq_factor: 4, original_max_position_embeddings: 64 };
const YARN = { factor: 4, original_max_position_embeddings: 64 };
const rope = (parameters: object) => ({
  max_position_embeddings: 256,
  rope_parameters: { rope_theta: 5e4, ...parameters },
});
const oldRope = (rope_scaling: object) => ({ max_position_embeddings: 256, rope_theta: 5e4, rope_scaling });

/** `old` keeps the config as it is given here, with the keys of transformers 4. */
type Saving = { dtype?: string; shard?: string; old?: boolean };
const CASES: [name: string, family: string, config: object, saving?: Saving][] = [
  ["grouped queries", "llama", {}],
  ["a KV head for each query head", "llama", { num_key_value_heads: 4 }],
  ["one KV head, an explicit head_dim", "llama", { num_key_value_heads: 1, head_dim: 24 }],
  ["tied", "llama", { tie_word_embeddings: true }],
  ["biases", "llama", { attention_bias: true, mlp_bias: true, rms_norm_eps: 1e-2 }],
  ["sharded", "llama", {}, { shard: "100KB" }],
  ["float16", "llama", {}, { dtype: "float16" }],
  ["bfloat16, tied, sharded", "llama", { tie_word_embeddings: true }, { dtype: "bfloat16", shard: "50KB" }],
  ["linear RoPE", "llama", rope({ rope_type: "linear", factor: 4 })],
  ["llama3 RoPE", "llama", rope({ rope_type: "llama3", ...LLAMA3 })],
  ["yarn", "llama", rope({ rope_type: "yarn", ...YARN })],
  [
    "yarn with its own gains",
    "llama",
    rope({ rope_type: "yarn", ...YARN, mscale: 1, mscale_all_dim: 0.7, beta_fast: 8 }),
  ],
  ["yarn with attention_factor", "qwen3", rope({ rope_type: "yarn", ...YARN, attention_factor: 1.3, truncate: false })],
  ["old keys, all defaults", "llama", {}, { old: true, dtype: "bfloat16" }],
  ["old keys, linear RoPE", "llama", oldRope({ type: "linear", factor: 2 }), { old: true }],
  ["old keys, llama3 RoPE", "llama", oldRope({ rope_type: "llama3", ...LLAMA3 }), { old: true }],
  ["old keys, yarn", "qwen2", oldRope({ type: "yarn", ...YARN }), { old: true }],
  ["a window", "mistral", { sliding_window: 7 }],
  ["no window, an explicit head_dim", "mistral", { sliding_window: null, head_dim: 32 }],
  ["tied", "qwen2", { tie_word_embeddings: true }],
  ["an explicit head_dim", "qwen2", { head_dim: 8 }],
  ["old keys, a window from layer 1", "qwen2", { ...SLIDING, max_window_layers: 1 }, { old: true }],
  ["old keys, a window that is off", "qwen2", { sliding_window: 7, max_window_layers: 0 }, { old: true }],
  ["old keys, its default head_dim", "qwen3", {}, { old: true }],
  ["biases, tied", "qwen3", { attention_bias: true, tie_word_embeddings: true, head_dim: 32 }],
  [
    "a window in the middle layer",
    "qwen3",
    { ...SLIDING, layer_types: ["full_attention", "sliding_attention", "full_attention"] },
  ],
];

/** Published RoPE settings at their real head size, on enough tokens for the slow rotations to show. */
const PUBLISHED_ROPES = [
  "Llama-3.2-1B",
  "Meta-Llama-3.1-8B",
  "Llama-3_3-Nemotron-Super-49B-v1",
  "Qwen3-8B",
  "gpt-oss-20b",
];

function withPublishedRope(name: string): object {
  const { rope_theta, rope_scaling, max_position_embeddings, head_dim = 128 } = publishedConfig(name);
  return { model_type: "llama", ...SIZES, rope_theta, rope_scaling, max_position_embeddings, head_dim };
}

/** transformers has no class for DeciLM, so its parameters are added up here. */
const DECI = "Llama-3_3-Nemotron-Super-49B-v1";
const described = published.filter((name) => name !== DECI);

function deciParameters(): number {
  const { hidden_size: size, vocab_size: vocabulary, block_configs: layers } = publishedConfig(DECI);
  let count = 2 * vocabulary * size + size;
  for (const { attention, ffn } of layers) {
    if (!attention.no_op) count += size + 2 * size * size + (2 * size * size) / attention.n_heads_in_group;
    count += size + 3 * size * 256 * Math.ceil(Math.trunc((2 * ffn.ffn_mult * size) / 3) / 256);
  }
  return count;
}

describe.skipIf(unavailable)("against transformers in float32", () => {
  const inputs: Record<string, { folder: string; ids: number[] }> = {};
  let outcome: (name: string) => Outcome;
  const gap = async (name: string) =>
    largestGap(await mtcliLogits(inputs[name].folder, inputs[name].ids), outcome(name).logits);

  beforeAll(async () => {
    const jobs: Record<string, Job> = {};
    const add = (name: string, config: object, saving: Saving | undefined, tokens: number) => {
      inputs[name] = { folder: scratch(), ids: someIds(tokens) };
      jobs[`make ${name}`] = { do: "make", folder: inputs[name].folder, config, ...saving };
    };
    for (const [name, family, config, saving] of CASES) {
      add(`${family}: ${name}`, { model_type: family, ...SIZES, ...config }, saving, 100);
    }
    for (const name of PUBLISHED_ROPES) add(name, withPublishedRope(name), { old: true }, 600);
    for (const [folder, file] of [
      [stories260K, "tinystories-evaluation.jsonl"],
      [smolLM2, "wikitext2-evaluation.txt"],
    ]) {
      const text = readFileSync(join(dataFolder, "text", file), "utf8").slice(0, 2000);
      inputs[folder] = { folder, ids: (await Tokenizer.load(folder)).encode(text).slice(0, 128) };
    }
    for (const [name, input] of Object.entries(inputs)) jobs[name] = { do: "run", ...input };
    for (const name of described) jobs[`count ${name}`] = { do: "count", folder: join(configs, name) };
    outcome = await runJobs(scratch(), jobs);
  });

  test.each(CASES.map(([name, family, , saving]) => [`${family}: ${name}`, saving] as const))(
    "%s",
    async (name, saving) => {
      expect(outcome(`make ${name}`).files.includes("model.safetensors.index.json")).toBe(Boolean(saving?.shard));
      expect(outcome(name).problems).toEqual([]);
      expect(await gap(name)).toBeLessThan(1e-4);
    },
  );

  test.each(PUBLISHED_ROPES)("the RoPE of %s", async (name) => {
    expect(await gap(name)).toBeLessThan(1e-4);
  });

  test("stories260K", async () => {
    expect(await gap(stories260K)).toBeLessThan(1e-4);
  });

  // Through 30 layers float32's own rounding comes near 1e-4, and it differs between processors.
  test("SmolLM2", async ({ annotate }) => {
    const found = await gap(smolLM2);
    await annotate(`The largest gap is ${found}`);
    expect(found).toBeLessThan(3e-4);
  });

  test.each(described)("inspect counts the parameters of %s", async (name) => {
    expect((await inspect(join(configs, name))).parameters).toBe(outcome(`count ${name}`).parameters);
  });

  test(`inspect counts the parameters of ${DECI}`, async () => {
    expect((await inspect(join(configs, DECI))).parameters).toBe(deciParameters());
  });
});
