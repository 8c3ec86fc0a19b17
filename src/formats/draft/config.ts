/**
 * A draft's config.json, in the layouts of speculators, Model Optimizer and z-lab. The first counts a tap by the layers
 * before it, as mtcli and llama.cpp do. The other two name the layer whose output it is, which is one less.
 */
import type { JsonObject } from "../../core/json.js";
import { type DflashSpec, type DraftSpec, type Eagle3Spec, headRows, layersOf } from "../../model/drafts/spec.js";
import type { ConfigReader } from "../../model/families/config-reader.js";
import { ropeParameters, ropeTheta, ropeType } from "../../model/families/rope.js";
import type { LanguageModel } from "../../model/language-model.js";
import type { FloatDType } from "../../tensor/tensor.js";

export interface ConfigSubject {
  target: LanguageModel;
  /** Where other tools find the target, if it is in a Hugging Face folder. */
  targetPath: string | null;
  dtype: FloatDType;
}

const TAPS = "eagle_aux_hidden_state_layer_ids";
const USUAL_STEPS = 3;

/** The release whose reader the layout is tested with. */
const SPECULATORS_VERSION = "0.9.0";

function layerConfig(spec: DraftSpec, { target, dtype }: ConfigSubject): JsonObject {
  return {
    model_type: spec.kind === "eagle3" ? "llama" : "qwen3",
    hidden_size: spec.hiddenSize,
    intermediate_size: spec.ffnSize,
    num_hidden_layers: layersOf(spec),
    num_attention_heads: spec.heads,
    num_key_value_heads: spec.kvHeads,
    head_dim: spec.headDim,
    hidden_act: "silu",
    attention_bias: false,
    attention_dropout: 0,
    rms_norm_eps: spec.normEpsilon,
    rope_theta: spec.ropeTheta,
    max_position_embeddings: target.origin.contextLength,
    vocab_size: spec.vocabSize,
    tie_word_embeddings: false,
    torch_dtype: dtype,
  };
}

export function speculatorsConfig(spec: Eagle3Spec, subject: ConfigSubject): JsonObject {
  const greedy = {
    proposal_type: "greedy",
    speculative_tokens: spec.guesses,
    verifier_accept_k: 1,
    accept_tolerance: 0,
  };
  return {
    architectures: ["Eagle3Speculator"],
    speculators_model_type: "eagle3",
    speculators_version: SPECULATORS_VERSION,
    draft_vocab_size: headRows(spec),
    norm_before_residual: false,
    target_hidden_size: spec.hiddenSize,
    [TAPS]: spec.taps,
    torch_dtype: subject.dtype,
    transformer_layer_config: layerConfig(spec, subject),
    speculators_config: {
      algorithm: "eagle3",
      default_proposal_method: "greedy",
      proposal_methods: [greedy],
      verifier: { name_or_path: subject.targetPath, architectures: subject.target.origin.config.architectures ?? [] },
    },
  };
}

export function modeloptConfig(spec: Eagle3Spec, subject: ConfigSubject): JsonObject {
  return {
    architectures: ["LlamaForCausalLMEagle3"],
    ...layerConfig(spec, subject),
    draft_vocab_size: headRows(spec),
    eagle_config: {
      [TAPS]: spec.taps.map((tap) => tap - 1),
      use_aux_hidden_state: true,
      use_input_layernorm_in_first_layer: true,
      use_last_layernorm: true,
      use_mtp_layernorm: false,
      next_layer_regular: true,
      parallel_draft_step: 1,
      parallel_draft_heads_num_layers: 1,
    },
  };
}

export function dflashConfig(spec: DflashSpec, subject: ConfigSubject): JsonObject {
  return {
    architectures: ["DFlashDraftModel"],
    ...layerConfig(spec, subject),
    block_size: spec.guesses + 1,
    num_target_layers: subject.target.blocks.length,
    layer_types: new Array(spec.layers).fill("full_attention"),
    dflash_config: { mask_token_id: spec.maskId, target_layer_ids: spec.taps.map((tap) => tap - 1), causal: false },
  };
}

/** Whether a config.json is a draft's, rather than a language model's. */
export function isDraftConfig(config: ConfigReader): boolean {
  return ["speculators_model_type", "eagle_config", "dflash_config"].some((key) => config.has(key));
}

function readLayer(config: ConfigReader): Omit<Eagle3Spec, "kind" | "taps" | "guesses"> {
  config.requireNeutral({ hidden_act: "silu", attention_bias: false, mlp_bias: false, sliding_window: null });
  if (ropeType(ropeParameters(config)) !== "default")
    config.refuse(config.has("rope_scaling") ? "rope_scaling" : "rope_parameters");
  const [hiddenSize, heads] = [config.size("hidden_size"), config.size("num_attention_heads")];
  const [kvHeads, headDim] = [config.size("num_key_value_heads", heads), config.size("head_dim", hiddenSize / heads)];
  if (heads % kvHeads !== 0) config.invalid("num_key_value_heads", `a divisor of ${heads}`);
  if (headDim % 2 !== 0) config.invalid("head_dim", "even");
  return {
    hiddenSize,
    heads,
    kvHeads,
    headDim,
    ffnSize: config.size("intermediate_size"),
    normEpsilon: config.number("rms_norm_eps"),
    ropeTheta: ropeTheta(config),
    vocabSize: config.size("vocab_size"),
  };
}

function readTaps(config: ConfigReader, key: string, offset: number): number[] {
  const taps = config.list(key).map((id) => (typeof id === "number" ? id + offset : Number.NaN));
  if (taps.length > 0 && taps.every((tap) => Number.isInteger(tap) && tap >= 0)) return taps;
  return config.invalid(key, "a list of the target's layers");
}

const MOST_LAYERS = 64;
export const MOST_GUESSES = 64;

/** All of the spec but EAGLE-3's vocabulary, which is a tensor. */
export function readDraftConfig(config: ConfigReader): DraftSpec {
  if (config.has("dflash_config")) {
    const own = config.section("dflash_config");
    own.requireNeutral({ causal: false, use_swa: false });
    const sized = config.has("block_size") ? config : own;
    const [guesses, layers] = [sized.size("block_size") - 1, config.size("num_hidden_layers")];
    if (guesses < 1 || guesses > MOST_GUESSES) sized.invalid("block_size", `from 2 to ${MOST_GUESSES + 1}`);
    if (layers > MOST_LAYERS) config.invalid("num_hidden_layers", `at most ${MOST_LAYERS}`);
    const [layer, maskId] = [readLayer(config), own.number("mask_token_id")];
    if (!Number.isInteger(maskId) || maskId >= layer.vocabSize) own.invalid("mask_token_id", "a token's id");
    return { kind: "dflash", ...layer, taps: readTaps(own, "target_layer_ids", 1), guesses, layers, maskId };
  }
  const nested = config.has("speculators_model_type");
  const [layer, own] = nested
    ? [config.section("transformer_layer_config"), config]
    : [config, config.section("eagle_config")];
  layer.requireNeutral({ num_hidden_layers: 1 });
  own.requireNeutral({
    speculators_model_type: "eagle3",
    norm_before_residual: false,
    norm_output: false,
    use_aux_hidden_state: true,
    use_last_layernorm: true,
  });
  const proposals = config.section("speculators_config");
  const [first] = proposals.has("proposal_methods")
    ? proposals.sections("proposal_methods", proposals.list("proposal_methods").length)
    : [];
  const guesses = Math.min(MOST_GUESSES, first?.size("speculative_tokens", USUAL_STEPS) ?? USUAL_STEPS);
  return { kind: "eagle3", ...readLayer(layer), taps: readTaps(own, TAPS, nested ? 0 : 1), guesses };
}
