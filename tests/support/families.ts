/** A tiny config for each family that is more than a Llama. Lay it over TINY_CONFIG. */
import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { openShards, writeShards } from "../../src/formats/hf/shards.js";
import { Random } from "../../src/tensor/random.js";
import { elementCount, fromBytes, sourceOf, type TensorSource } from "../../src/tensor/tensor.js";
import { writeTinyModel } from "./tiny.js";

const SIZES = { num_hidden_layers: 3, hidden_size: 64, intermediate_size: 96, pad_token_id: 0 };

const deciLayer = (attention: object, ffn: object) => ({
  attention: { n_heads_in_group: null, no_op: false, replace_with_linear: false, window_length: null, ...attention },
  ffn: { ffn_mult: null, no_op: false, replace_with_linear: false, sparsify: null, ...ffn },
});

const NEMOTRON_H = {
  ...SIZES,
  model_type: "nemotron_h",
  head_dim: 16,
  mamba_num_heads: 8,
  mamba_head_dim: 8,
  n_groups: 2,
  ssm_state_size: 8,
  chunk_size: 16,
};

export const FAMILY_CONFIGS = {
  gemma3: {
    ...SIZES,
    model_type: "gemma3_text",
    head_dim: 32,
    query_pre_attn_scalar: 20,
    sliding_window: 7,
    sliding_window_pattern: 2,
    rope_theta: 5e4,
    rope_local_base_freq: 300,
    rope_scaling: { rope_type: "linear", factor: 8 },
    tie_word_embeddings: true,
  },
  phi3: { ...SIZES, model_type: "phi3", sliding_window: 9 },
  deci: {
    ...SIZES,
    model_type: "nemotron-nas",
    architectures: ["DeciLMForCausalLM"],
    auto_map: {
      AutoConfig: "configuration_decilm.DeciLMConfig",
      AutoModelForCausalLM: "modeling_decilm.DeciLMForCausalLM",
    },
    intermediate_size: null,
    num_key_value_heads: null,
    block_configs: [
      deciLayer({ n_heads_in_group: 4 }, { ffn_mult: 6.1 }),
      deciLayer({ no_op: true }, { replace_with_linear: true }),
      deciLayer({ n_heads_in_group: 1 }, { ffn_mult: 1.3125 }),
    ],
  },
  mixtral: { ...SIZES, model_type: "mixtral", intermediate_size: 64, num_local_experts: 4, num_experts_per_tok: 2 },
  qwen3_moe: {
    ...SIZES,
    model_type: "qwen3_moe",
    num_experts: 6,
    num_experts_per_tok: 2,
    moe_intermediate_size: 64,
    mlp_only_layers: [1],
    norm_topk_prob: false,
  },
  gpt_oss: {
    ...SIZES,
    model_type: "gpt_oss",
    head_dim: 16,
    num_local_experts: 4,
    num_experts_per_tok: 2,
    sliding_window: 7,
    max_position_embeddings: 131_072,
  },
  nemotron_h: { ...NEMOTRON_H, num_hidden_layers: 5, hybrid_override_pattern: "M-M*-" },
  nemotron_moe: {
    ...NEMOTRON_H,
    num_hidden_layers: 4,
    hybrid_override_pattern: "ME*E",
    n_routed_experts: 4,
    num_experts_per_tok: 2,
    moe_intermediate_size: 64,
    moe_shared_expert_intermediate_size: 96,
    routed_scaling_factor: 2.5,
  },
};

const factors = (count: number, step: number) => Array.from({ length: count }, (_, i) => 1 + i * step);

/** For phi3. */
export const LONG_ROPE = {
  original_max_position_embeddings: 64,
  partial_rotary_factor: 0.75,
  rope_scaling: { type: "longrope", short_factor: factors(6, 0.3), long_factor: factors(6, 2) },
};

export type FamilyName = keyof typeof FAMILY_CONFIGS;
export const FAMILY_NAMES = Object.keys(FAMILY_CONFIGS) as FamilyName[];

export function writeFamily(folder: string, name: FamilyName, options: Parameters<typeof writeTinyModel>[1] = {}) {
  return writeTinyModel(folder, { ...options, config: { ...FAMILY_CONFIGS[name], ...options.config } });
}

/** Replaces the experts of a tiny gpt-oss by seeded ones in MXFP4, laid out as OpenAI publishes them. */
export async function packExperts(folder: string): Promise<string> {
  const random = new Random(0, "mxfp4");
  const bytes = (shape: number[], draw: () => number) =>
    sourceOf(fromBytes("uint8", shape, Uint8Array.from({ length: elementCount(shape) }, draw)));
  // Any value but −0, which is written back as 0.
  const nibble = () => (9 + random.integer(15)) % 16;
  const tensors: [string, TensorSource][] = [];
  for (const [name, tensor] of await openShards(folder)) {
    const [experts, inputs, outputs] = tensor.shape;
    if (!name.endsWith("_proj")) tensors.push([name, sourceOf(await tensor.read())]);
    else {
      tensors.push([`${name}_blocks`, bytes([experts, outputs, inputs / 32, 16], () => nibble() + 16 * nibble())]);
      tensors.push([`${name}_scales`, bytes([experts, outputs, inputs / 32], () => 121 + random.integer(3))]);
    }
  }
  rmSync(join(folder, "model.safetensors"));
  await writeShards(folder, [tensors]);
  const config = JSON.parse(readFileSync(join(folder, "config.json"), "utf8"));
  writeFileSync(
    join(folder, "config.json"),
    JSON.stringify({ ...config, quantization_config: { quant_method: "mxfp4" } }),
  );
  return folder;
}
