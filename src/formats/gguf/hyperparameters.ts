/** A model's sizes as GGUF keys, and the config.json that computes what llama.cpp computes for such keys. */
import type { JsonObject } from "../../core/json.js";
import type { ConfigReader } from "../../model/families/config-reader.js";
import { linearRoles, partOf } from "../../model/language-model.js";
import type { Block } from "../../model/model.js";
import type { Described, GgufArchitecture, Hyperparameters, Subject } from "./architectures/architecture.js";
import type { Metadata, Value } from "./container.js";

export const MAX_LAYERS = 512;

/** Keys that change what llama.cpp computes, each with the value at which it changes nothing. */
const NEUTRAL = { "attention.causal": true, final_logit_softcapping: 0, nextn_predict_layers: 0 };

export function describeModel(
  subject: Subject,
  architecture: GgufArchitecture,
  contextLength: number,
): Required<Hyperparameters> {
  const { model, attention } = subject;
  const { blocks, head } = model;
  const perLayer = (size: (block: Block) => number | undefined): Value => {
    const items = blocks.map((block) => size(block) ?? 0);
    return architecture.uneven ? { of: "int32", items } : items[0];
  };
  const own = architecture.describe(subject);
  const keys: Metadata = {
    block_count: blocks.length,
    context_length: contextLength,
    embedding_length: head.spec.hiddenSize,
    vocab_size: head.spec.vocabSize,
    feed_forward_length: perLayer((block) => (partOf(block, "ffn") ?? partOf(block, "moe"))?.spec.width),
    "attention.head_count": perLayer((block) =>
      linearRoles(block).includes("attention") ? attention.heads : partOf(block, "attention")?.spec.heads,
    ),
    "attention.head_count_kv": perLayer((block) => partOf(block, "attention")?.spec.kvHeads),
    "attention.key_length": attention.headDim,
    "attention.value_length": attention.headDim,
    "attention.layer_norm_rms_epsilon": { float32: head.spec.normEpsilon },
    ...own.keys,
  };
  return { keys, tensors: own.tensors ?? {} };
}

/** All of config.json but what depends on the vocabulary. */
export function deriveConfig(architecture: GgufArchitecture, file: Described): JsonObject {
  const keys: ConfigReader = file.keys;
  keys.requireNeutral(NEUTRAL);
  const [layers, hiddenSize] = [keys.size("block_count"), keys.size("embedding_length")];
  if (layers > MAX_LAYERS) keys.invalid("block_count", `at most ${MAX_LAYERS}`);
  const perLayer = (key: string): number[] => {
    const counts = Array.isArray(keys.values[key]) ? keys.list(key, layers) : new Array(layers).fill(keys.size(key));
    if (!counts.every((count) => Number.isInteger(count) && count >= 0)) keys.invalid(key, "whole numbers");
    return architecture.uneven || new Set(counts).size === 1 ? counts : keys.refuse(key);
  };
  const [widths, heads] = [perLayer("feed_forward_length"), perLayer("attention.head_count")];
  const kvHeads = keys.has("attention.head_count_kv") ? perLayer("attention.head_count_kv") : heads;
  const headDim = keys.size("attention.key_length", Math.floor(hiddenSize / heads[0]));
  keys.requireNeutral({ "attention.value_length": headDim });
  return {
    num_hidden_layers: layers,
    hidden_size: hiddenSize,
    intermediate_size: Math.max(1, ...widths),
    num_attention_heads: Math.max(1, ...heads),
    num_key_value_heads: Math.max(1, ...kvHeads),
    head_dim: headDim,
    max_position_embeddings: keys.size("context_length"),
    rms_norm_eps: keys.number("attention.layer_norm_rms_epsilon"),
    ...architecture.config(file, { heads, kvHeads, widths, headDim }),
  };
}
