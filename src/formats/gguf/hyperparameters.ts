/** A model's shapes as GGUF keys, and the config.json that computes what llama.cpp computes for such keys. */
import type { JsonObject } from "../../core/json.js";
import { ConfigReader } from "../../model/families/config-reader.js";
import { type LanguageModel, linearRoles, partOf } from "../../model/language-model.js";
import type { AttentionSpec } from "../../model/sub-block.js";
import type { Described, GgufArchitecture } from "./architectures.js";
import type { Metadata, Value } from "./container.js";
import { deriveRope, describeRope, type RopeTensors } from "./rope.js";

export const MAX_LAYERS = 512;

/** Keys that change what llama.cpp computes, each with the value at which it changes nothing. */
const NEUTRAL = { "attention.causal": true, final_logit_softcapping: 0, nextn_predict_layers: 0 };

export interface Hyperparameters {
  /** Without the architecture's name before them. */
  keys: Metadata;
  tensors: RopeTensors;
}

/** @param attention of any layer, for what all layers share */
export function describeModel(
  model: LanguageModel,
  architecture: GgufArchitecture,
  attention: AttentionSpec,
  contextLength: number,
): Hyperparameters {
  const { blocks, head, origin } = model;
  const perLayer = (items: number[]): Value => (architecture.uneven ? { of: "int32", items } : items[0]);
  // Query heads with no KV heads stand for a linear replacement.
  const heads = blocks.map(
    (block) =>
      partOf(block, "attention")?.spec.heads ?? (linearRoles(block).includes("attention") ? attention.heads : 0),
  );
  const config = { max_position_embeddings: origin.contextLength, ...origin.config };
  const rope = describeRope(new ConfigReader(config, "The model's config"), attention.rope);
  const keys: Metadata = {
    block_count: blocks.length,
    context_length: contextLength,
    embedding_length: head.spec.hiddenSize,
    vocab_size: head.spec.vocabSize,
    feed_forward_length: perLayer(blocks.map((block) => partOf(block, "ffn")?.spec.width ?? 0)),
    "attention.head_count": perLayer(heads),
    "attention.head_count_kv": perLayer(blocks.map((block) => partOf(block, "attention")?.spec.kvHeads ?? 0)),
    "attention.key_length": attention.headDim,
    "attention.value_length": attention.headDim,
    "attention.layer_norm_rms_epsilon": { float32: head.spec.normEpsilon },
    ...rope.keys,
    ...architecture.keys?.(model),
  };
  return { keys, tensors: rope.tensors };
}

/** One number for all layers, or a list. */
function countsOf(keys: ConfigReader, key: string, layers: number, otherwise?: number[]): number[] {
  if (!keys.has(key) && otherwise) return otherwise;
  const counts = Array.isArray(keys.values[key]) ? keys.list(key, layers) : new Array(layers).fill(keys.size(key));
  return counts.every((count) => Number.isInteger(count) && count >= 0) ? counts : keys.invalid(key, "whole numbers");
}

/** llama.cpp skips a layer with no FFN whole. */
function blockConfig(heads: number, kvHeads: number, width: number): JsonObject {
  const whole =
    kvHeads > 0 ? { num_attention_heads: heads, num_key_value_heads: kvHeads } : { replace_with_linear: true };
  return {
    attention: heads > 0 && width > 0 ? whole : { no_op: true },
    ffn: width > 0 ? { intermediate_size: width } : { no_op: true },
  };
}

/** The shortest decimal that is the same float32, as the config that it came from most likely had it. */
function shortest(value: number): number {
  const spellings = Array.from({ length: 9 }, (_, digits) => Number(value.toPrecision(digits + 1)));
  return spellings.find((spelling) => Math.fround(spelling) === Math.fround(value)) ?? value;
}

/** All of config.json but what depends on the vocabulary. */
export function deriveConfig(architecture: GgufArchitecture, file: Described, tensors: RopeTensors): JsonObject {
  const { keys } = file;
  keys.requireNeutral(NEUTRAL);
  const [layers, hiddenSize] = [keys.size("block_count"), keys.size("embedding_length")];
  if (layers > MAX_LAYERS) keys.invalid("block_count", `at most ${MAX_LAYERS}`);
  const widths = countsOf(keys, "feed_forward_length", layers);
  const heads = countsOf(keys, "attention.head_count", layers);
  const kvHeads = countsOf(keys, "attention.head_count_kv", layers, heads);
  const headDim = keys.size("attention.key_length", Math.floor(hiddenSize / heads[0]));
  keys.requireNeutral({ "attention.value_length": headDim, "rope.dimension_count": headDim });
  const even = [widths, heads, kvHeads].every((counts) => counts.every((count) => count > 0 && count === counts[0]));
  return {
    num_hidden_layers: layers,
    hidden_size: hiddenSize,
    intermediate_size: Math.max(1, ...widths),
    num_attention_heads: Math.max(1, ...heads),
    num_key_value_heads: Math.max(1, ...kvHeads),
    head_dim: headDim,
    max_position_embeddings: keys.size("context_length"),
    rms_norm_eps: shortest(keys.number("attention.layer_norm_rms_epsilon")),
    rope_parameters: deriveRope(keys, tensors),
    block_configs: even ? undefined : widths.map((width, i) => blockConfig(heads[i], kvHeads[i], width)),
    ...architecture.config(file),
  };
}
