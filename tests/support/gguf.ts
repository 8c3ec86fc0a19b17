/** Models for the GGUF tests, and files that mtcli would not write. */
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { writeBytes } from "../../src/core/files.js";
import {
  encodeMetadata,
  ggufBytes,
  type Metadata,
  type TensorToWrite,
  tensorBytes,
} from "../../src/formats/gguf/container.js";
import { openGguf } from "../../src/formats/gguf/parse.js";
import { readHfModel } from "../../src/formats/hf/read.js";
import type { LanguageModel } from "../../src/model/language-model.js";
import { FAMILY_CONFIGS } from "./families.js";
import { writeTinyModel } from "./tiny.js";
import { exportTo, type LayerSizes, resized, TAPERED } from "./uneven.js";

export interface GgufCase {
  config?: Record<string, unknown>;
  sizes?: LayerSizes[];
  padded?: true;
  /** What it is written as. */
  architecture: string;
}

const QWEN2 = { model_type: "qwen2" };
const QWEN3 = { model_type: "qwen3", head_dim: 64 };
const LLAMA3 = {
  rope_type: "llama3",
  factor: 8,
  low_freq_factor: 1,
  high_freq_factor: 4,
  original_max_position_embeddings: 64,
};
const YARN = { rope_type: "yarn", factor: 4, original_max_position_embeddings: 256 };
const PHI3 = { ...FAMILY_CONFIGS.phi3, sliding_window: null };
const LONG_ROPE = {
  partial_rotary_factor: 0.75,
  original_max_position_embeddings: 256,
  rope_scaling: { type: "longrope", short_factor: [1, 1.5, 2, 2.5, 3, 3.5], long_factor: [4, 5, 6, 7, 8, 9] },
};
const NVIDIA_DECI = {
  ...FAMILY_CONFIGS.deci,
  block_configs: FAMILY_CONFIGS.deci.block_configs.with(1, FAMILY_CONFIGS.deci.block_configs[2]),
};
const WHOLE: LayerSizes = { heads: [4, 2], width: 256 };

export const GGUF_CASES: Record<string, GgufCase> = {
  llama: { architecture: "llama" },
  "llama in float16, tied": { config: { dtype: "float16", tie_word_embeddings: true }, architecture: "llama" },
  "llama in bfloat16": { config: { dtype: "bfloat16" }, architecture: "llama" },
  "llama with biases and wide heads": {
    config: { attention_bias: true, mlp_bias: true, head_dim: 48 },
    architecture: "llama",
  },
  "llama with more rows than tokens": { config: { vocab_size: 272 }, architecture: "llama" },
  "Llama 3's rope": { config: { rope_scaling: LLAMA3, rope_theta: 5e5 }, architecture: "llama" },
  "linear rope": { config: { rope_scaling: { type: "linear", factor: 4 } }, architecture: "llama" },
  YaRN: { config: { ...QWEN2, rope_scaling: YARN }, architecture: "qwen2" },
  "YaRN with a gain of its own": {
    config: { rope_scaling: { ...YARN, attention_factor: 1.5 } },
    architecture: "llama",
  },
  mistral: { config: { model_type: "mistral", sliding_window: 512 }, architecture: "llama" },
  qwen2: { config: QWEN2, architecture: "qwen2" },
  "qwen2 with fewer heads": { config: QWEN2, sizes: [{ heads: [2, 1], width: 96 }], architecture: "llama" },
  qwen3: { config: QWEN3, architecture: "qwen3" },
  "FFN [256, 128, 64] with KV heads [2, 1, none]": { sizes: TAPERED, architecture: "deci" },
  "an uneven qwen2": { config: QWEN2, sizes: TAPERED, architecture: "deci" },
  "an uneven qwen3, padded": { config: QWEN3, sizes: TAPERED, padded: true, architecture: "qwen3" },
  "attention with no FFN": { sizes: [WHOLE, { heads: [4, 2] }, WHOLE, { heads: [2, 2] }], architecture: "deci" },
  "no attention at first, and empty layers": { sizes: [{ width: 64 }, {}, WHOLE, {}], architecture: "deci" },
  "linear attention": {
    config: { rope_scaling: LLAMA3 },
    sizes: [{ linear: ["attention"], width: 64 }, WHOLE, { linear: ["attention"] }],
    architecture: "deci",
  },
  "NVIDIA's block_configs": { config: NVIDIA_DECI, architecture: "deci" },
  gemma3: { config: FAMILY_CONFIGS.gemma3, architecture: "gemma3" },
  phi3: { config: PHI3, architecture: "phi3" },
  "phi3 with LongRoPE on part of each head": { config: { ...PHI3, ...LONG_ROPE }, architecture: "phi3" },
  "an uneven phi3": { config: { model_type: "phi3" }, sizes: TAPERED, architecture: "deci" },
  mixtral: { config: FAMILY_CONFIGS.mixtral, architecture: "llama" },
  qwen3_moe: {
    config: { ...FAMILY_CONFIGS.qwen3_moe, mlp_only_layers: [], norm_topk_prob: true },
    architecture: "qwen3moe",
  },
  gpt_oss: { config: { ...FAMILY_CONFIGS.gpt_oss, rope_scaling: { ...YARN, factor: 512 } }, architecture: "gpt-oss" },
  nemotron_h: { config: FAMILY_CONFIGS.nemotron_h, architecture: "nemotron_h" },
  "an uneven nemotron_h": {
    config: {
      ...FAMILY_CONFIGS.nemotron_h,
      block_configs: [
        {},
        { ffn: { intermediate_size: 32 } },
        {},
        { attention: { num_attention_heads: 2, num_key_value_heads: 1 } },
        {},
      ],
    },
    architecture: "nemotron_h",
  },
  "nemotron_h with experts": { config: FAMILY_CONFIGS.nemotron_moe, architecture: "nemotron_h_moe" },
};

export async function modelOf(
  folder: string,
  { config, sizes }: Omit<GgufCase, "architecture">,
): Promise<LanguageModel> {
  const model = await readHfModel(await writeTinyModel(folder, { config }));
  return sizes ? resized(model, sizes) : model;
}

export async function exportGguf(folder: string, model: LanguageModel, stockArchitecture = false): Promise<string> {
  return join(await exportTo(folder, "gguf", model, { stockArchitecture }), "model.gguf");
}

export function editJson(path: string, edit: (value: ReturnType<typeof JSON.parse>) => void): void {
  const value = JSON.parse(readFileSync(path, "utf8"));
  edit(value);
  writeFileSync(path, JSON.stringify(value));
}

function typed(value: unknown): Metadata[string] {
  if (typeof value === "number") return Number.isInteger(value) ? value : { float32: value };
  if (!Array.isArray(value)) return value as string | boolean;
  return value.every((item) => typeof item === "string")
    ? { of: "string", items: value }
    : { of: "int32", items: value };
}

/** Copies a file with other keys, and perhaps with other tensors. */
export async function rewriteGguf(
  from: string,
  to: string,
  keys: Metadata,
  edit = (tensors: TensorToWrite[]) => tensors,
) {
  const { metadata, tensors } = await openGguf(from);
  const kept = Object.fromEntries(Object.entries(metadata).map(([key, value]) => [key, typed(value)]));
  const sources = [...tensors.values()].map((tensor) => ({
    ...tensor,
    async *bytes() {
      yield await tensor.read(0, tensorBytes(tensor));
    },
  }));
  await writeBytes(to, ggufBytes(encodeMetadata({ ...kept, ...keys }), edit(sources)));
  return to;
}
