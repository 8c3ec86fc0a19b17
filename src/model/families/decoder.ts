import type { Rope } from "../../graph/attention.js";
import type { Architecture } from "../language-model.js";
import {
  type Activation,
  type AttentionSpec,
  type LayerSpec,
  linearSpec,
  type MambaSpec,
  type Normed,
} from "../sub-block.js";
import { type Kind, placeIn, widthOfMultiple } from "./block-configs.js";
import { ConfigReader } from "./config-reader.js";
import { type ExpertTraits, readExperts } from "./experts.js";
import { guarded, SILU } from "./loader-keys.js";
import { readRope } from "./rope.js";

/** What sets a family apart from Llama. */
export interface DecoderTraits {
  /** How many there are, where `num_hidden_layers` does not say. */
  layers?: number;
  /** The sub-blocks of a layer. Absent: an attention and an FFN. */
  kinds?: (layer: number) => Kind[];
  experts?: ExpertTraits;
  mamba?: (own: ConfigReader, normed: Normed) => MambaSpec;
  norms?: Partial<Normed>;
  activation?: { configured: readonly [key: string, name: string]; kind: Activation };
  qkvBias?: boolean;
  outputBias?: boolean;
  ffnBias?: boolean;
  qkNorm?: boolean;
  scoreScale?: number;
  sinks?: boolean;
  /** The sliding window of a layer. */
  window?: (layer: number) => number | undefined;
  rope?: (layer: number, headDim: number, contextLength: number) => Rope;
  /** The keys of NEUTRAL that the family reads itself. */
  understands?: readonly string[];
  /** For keys that the config leaves out. */
  defaults: {
    contextLength: number;
    kvHeads?: number;
    headDim?: number;
    normEpsilon?: number;
    theta?: number;
    tied?: boolean;
    vocabSize?: number;
  };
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

function requireKnown(config: ConfigReader, { experts, understands = [], activation }: DecoderTraits): void {
  const own = [...understands, ...(experts ? ["num_local_experts", "num_experts"] : [])];
  config.requireNeutral(Object.fromEntries(Object.entries(NEUTRAL).filter(([key]) => !own.includes(key))));
  const [key, name] = activation?.configured ?? SILU;
  const names = [name, guarded(name), ...(name === "silu" ? ["swish"] : [])];
  if (!names.includes(config.text(key, name))) config.refuse(key, `It has ${name} only.`);
}

/** A pre-norm decoder with RMS norms; by default with rotary attention and SwiGLU. */
export function describeDecoder(config: ConfigReader, traits: DecoderTraits): Architecture {
  requireKnown(config, traits);
  const { defaults, qkvBias = false, outputBias = false, ffnBias = false, qkNorm = false, scoreScale, sinks } = traits;
  const hiddenSize = config.size("hidden_size");
  const normed = {
    hiddenSize,
    normEpsilon: config.number("rms_norm_eps", defaults.normEpsilon ?? 1e-6),
    ...traits.norms,
  };
  const count = traits.layers ?? config.size("num_hidden_layers");
  if (count > MAX_LAYERS) config.invalid("num_hidden_layers", `at most ${MAX_LAYERS}`);
  const allHeads = config.size("num_attention_heads");
  const allKvHeads = "num_key_value_heads" in config.values ? allHeads : (defaults.kvHeads ?? allHeads);
  const headDim = config.size("head_dim", defaults.headDim ?? Math.floor(hiddenSize / allHeads));
  if (headDim % 2 || headDim > MAX_HEAD_DIM) config.invalid("head_dim", `even, and at most ${MAX_HEAD_DIM}`);
  const contextLength = config.size("max_position_embeddings", defaults.contextLength);
  const usualRope = traits.rope ? undefined : readRope(config, { headDim, contextLength, theta: defaults.theta });

  const attention = (own: ConfigReader, layer: number): AttentionSpec => {
    const heads = own.size("num_attention_heads", allHeads);
    const [source, key] = own.has("n_heads_in_group")
      ? [own, "n_heads_in_group"]
      : [own.has("num_key_value_heads") ? own : config, "num_key_value_heads"];
    const divisor = source.size(key, allKvHeads);
    if (heads % divisor) source.invalid(key, `a divisor of the ${heads} query heads`);
    const kvHeads = key === "n_heads_in_group" ? heads / divisor : divisor;
    const [window, rope] = [
      traits.window?.(layer),
      (usualRope ?? traits.rope?.(layer, headDim, contextLength)) as Rope,
    ];
    const extras = { ...(scoreScale && { scoreScale }), ...(sinks && { sinks }) };
    return {
      kind: "attention",
      ...normed,
      heads,
      kvHeads,
      headDim,
      window,
      rope,
      qkvBias,
      outputBias,
      qkNorm,
      ...extras,
    };
  };
  const ffnWidth = (own: ConfigReader): number => {
    if (own.has("intermediate_size") || !own.has("ffn_mult"))
      return (own.has("intermediate_size") ? own : config).size("intermediate_size");
    return widthOfMultiple(own.number("ffn_mult"), hiddenSize) || own.invalid("ffn_mult", "above 0");
  };
  const ffnTraits = { bias: ffnBias, ...(traits.activation && { activation: traits.activation.kind }) };
  const whole = (kind: Kind, own: ConfigReader, layer: number): LayerSpec => {
    if (kind === "attention") return attention(own, layer);
    if (kind === "mamba" && traits.mamba) return traits.mamba(own.section("mamba"), normed);
    if (kind === "moe" && traits.experts)
      return { kind, ...normed, ...readExperts(config, own.section("moe"), traits.experts), ...ffnTraits };
    return { kind: "ffn", ...normed, width: ffnWidth(own), ...ffnTraits };
  };

  const entries = config.has("block_configs") ? config.sections("block_configs", count) : [];
  const unset = new ConfigReader({}, "");
  const layers = Array.from({ length: count }, (_, layer) =>
    (traits.kinds?.(layer) ?? (["attention", "ffn"] as const)).flatMap((kind) => {
      const role = kind === "attention" || kind === "mamba" ? "attention" : "ffn";
      const own = placeIn(entries[layer] ?? unset, role, kind);
      if (own.flag("no_op")) return [];
      return [own.flag("replace_with_linear") ? linearSpec(role, normed) : whole(kind, own, layer)];
    }),
  );
  const head = { kind: "head", ...normed, vocabSize: config.size("vocab_size", defaults.vocabSize) } as const;
  return { layers, head, tied: config.flag("tie_word_embeddings", defaults.tied), contextLength };
}
