import type { Architecture } from "../language-model.js";
import { type AttentionSpec, type FfnSpec, type LayerSpec, linearSpec, type Role } from "../sub-block.js";
import type { ConfigReader } from "./config-reader.js";
import { GUARDED_ACTIVATION } from "./loader-keys.js";
import { readRope } from "./rope.js";

/** What sets one Llama-like family apart from the others. */
export interface DecoderTraits {
  qkvBias?: boolean;
  outputBias?: boolean;
  ffnBias?: boolean;
  qkNorm?: boolean;
  /** The sliding window of a layer. */
  window?: (layer: number) => number | undefined;
  /** For keys that the config leaves out. */
  defaults: { contextLength: number; kvHeads?: number; headDim?: number };
}

/** Keys of related architectures that change what is computed, each with the value at which it changes nothing. */
const NEUTRAL = {
  partial_rotary_factor: 1,
  rope_interleaved: false,
  use_mrope: false,
  no_rope_layers: null,
  alibi: false,
  is_causal: true,
  use_bidirectional_attention: false,
  is_encoder_decoder: false,
  add_cross_attention: false,
  attention_chunk_size: null,
  attn_logit_softcapping: null,
  final_logit_softcapping: null,
  clip_qkv: null,
  attention_multiplier: null,
  embedding_multiplier: 1,
  residual_multiplier: 1,
  logits_scaling: 1,
  num_local_experts: 0,
  num_experts: 0,
  per_layer_config: null,
};

/** Far above any real model, so that a damaged config cannot ask for a huge allocation. */
const MAX_LAYERS = 10_000;
const MAX_HEAD_DIM = 65_536;

/** A pre-norm decoder with RMS norms, rotary attention and SwiGLU. */
export function describeDecoder(config: ConfigReader, traits: DecoderTraits): Architecture {
  config.requireNeutral(NEUTRAL);
  if (!["silu", "swish", GUARDED_ACTIVATION].includes(config.text("hidden_act", "silu"))) {
    config.refuse("hidden_act", "It has silu only.");
  }

  const { defaults, qkvBias = false, outputBias = false, ffnBias = false, qkNorm = false } = traits;
  const normed = { hiddenSize: config.size("hidden_size"), normEpsilon: config.number("rms_norm_eps", 1e-6) };
  const count = config.size("num_hidden_layers");
  if (count > MAX_LAYERS) config.invalid("num_hidden_layers", `at most ${MAX_LAYERS}`);
  const allHeads = config.size("num_attention_heads");
  const allKvHeads = "num_key_value_heads" in config.values ? allHeads : (defaults.kvHeads ?? allHeads);
  const headDim = config.size("head_dim", defaults.headDim ?? Math.floor(normed.hiddenSize / allHeads));
  if (headDim % 2 || headDim > MAX_HEAD_DIM) config.invalid("head_dim", `even, and at most ${MAX_HEAD_DIM}`);
  const contextLength = config.size("max_position_embeddings", defaults.contextLength);
  const rope = readRope(config, headDim, contextLength);

  const attention = (own: ConfigReader, layer: number): AttentionSpec => {
    const heads = own.size("num_attention_heads", allHeads);
    const kvSource = own.has("num_key_value_heads") ? own : config;
    const kvHeads = kvSource.size("num_key_value_heads", allKvHeads);
    if (heads % kvHeads) kvSource.invalid("num_key_value_heads", `a divisor of the ${heads} query heads`);
    const window = traits.window?.(layer);
    return { kind: "attention", ...normed, heads, kvHeads, headDim, window, rope, qkvBias, outputBias, qkNorm };
  };
  const ffn = (own: ConfigReader): FfnSpec => {
    const width = (own.has("intermediate_size") ? own : config).size("intermediate_size");
    return { kind: "ffn", ...normed, width, bias: ffnBias };
  };

  const blockConfigs = config.has("block_configs") ? config.sections("block_configs", count) : [];
  const layers = Array.from({ length: count }, (_, layer) => {
    const [ownAttention, ownFfn] = blockConfigs[layer] ? readBlockConfig(blockConfigs[layer]) : [config, config];
    const part = (own: ConfigReader, role: Role, whole: () => LayerSpec): LayerSpec[] =>
      own.flag("no_op") ? [] : [own.flag("replace_with_linear") ? linearSpec(role, normed) : whole()];
    return [
      ...part(ownAttention, "attention", () => attention(ownAttention, layer)),
      ...part(ownFfn, "ffn", () => ffn(ownFfn)),
    ];
  });
  const head = { kind: "head", ...normed, vocabSize: config.size("vocab_size") } as const;
  return { layers, head, tied: config.flag("tie_word_embeddings"), contextLength };
}

/** One entry of Puzzle's `block_configs`, with a query-head count of its own allowed. Any other setting is refused. */
function readBlockConfig(block: ConfigReader): [attention: ConfigReader, ffn: ConfigReader] {
  const only = (section: ConfigReader, known: string[]): ConfigReader => {
    for (const [key, value] of Object.entries(section.values)) {
      if (value && !known.includes(key) && key !== "weights_precision") section.refuse(key);
    }
    return section;
  };
  only(block, ["attention", "ffn"]);
  return [
    only(block.section("attention"), ["no_op", "replace_with_linear", "num_key_value_heads", "num_attention_heads"]),
    only(block.section("ffn"), ["no_op", "replace_with_linear", "intermediate_size"]),
  ];
}
