import type { LayerSpec, MambaSpec, Normed } from "../sub-block.js";
import { allowOnly, type Kind } from "./block-configs.js";
import type { ConfigReader } from "./config-reader.js";
import { describeDecoder } from "./decoder.js";
import { expertKeys } from "./experts.js";
import type { Family } from "./family.js";

const ACTIVATION = ["mlp_hidden_act", "relu2"] as const;

/** Each kind's letter in `hybrid_override_pattern`, and then its names in `layers_block_type`. */
const SPELLINGS: Record<Kind, readonly string[]> = {
  mamba: ["M", "linear_attention", "mamba"],
  attention: ["*", "full_attention", "attention"],
  ffn: ["-", "mlp"],
  moe: ["E", "moe"],
};

function kindsOf(config: ConfigReader): Kind[] {
  const key = ["layers_block_type", "layer_types"].find((own) => config.has(own));
  const names = key ? config.list(key) : [...config.text("hybrid_override_pattern")];
  const kinds = Object.keys(SPELLINGS) as Kind[];
  if (names.length === 0) config.invalid(key ?? "hybrid_override_pattern", "at least one layer long");
  return names.map(
    (name) =>
      kinds.find((kind) => SPELLINGS[kind].includes(String(name))) ?? config.refuse(key ?? "hybrid_override_pattern"),
  );
}

/** @param own the layer's `attention.mamba` in `block_configs` */
function readMamba(config: ConfigReader, own: ConfigReader, normed: Normed): MambaSpec {
  allowOnly(own, ["state_dim", "num_heads", "head_dim", "num_groups"]);
  const heads = own.size("num_heads", config.size("mamba_num_heads", 128));
  const groups = own.size("num_groups", config.size("mamba_n_groups", config.size("n_groups", 8)));
  if (heads % groups) config.invalid("n_groups", `a divisor of the ${heads} Mamba heads`);
  return {
    kind: "mamba",
    ...normed,
    heads,
    groups,
    headDim: own.size("head_dim", config.size("mamba_head_dim", 64)),
    stateSize: own.size("state_dim", config.size("ssm_state_size", 128)),
    kernel: config.size("mamba_d_conv", config.size("conv_kernel", 4)),
    bias: config.flag("use_bias"),
    convBias: config.flag("mamba_conv_bias", config.flag("use_conv_bias", true)),
  };
}

/** The limits that change nothing are 0 and infinity, which JSON writers spell in several ways. */
function requireNoStepLimit(config: ConfigReader): void {
  for (const key of ["time_step_limit", "mamba_dt_limit"].filter((own) => config.has(own))) {
    const [low, high] = config.list(key);
    if (low !== 0 || Number.isFinite(high)) config.refuse(key);
  }
}

function letterOf(specs: readonly LayerSpec[]): string {
  const spec = specs.at(0);
  return SPELLINGS[spec?.kind === "linear" ? spec.role : (spec?.kind ?? "ffn")][0];
}

/** Each layer is one sub-block: Mamba-2, attention with no rotation, an FFN with no gate, or experts. */
export const nemotronH: Family = {
  modelType: "nemotron_h",
  className: "NemotronHForCausalLM",
  shipsCode: true,
  activation: ACTIVATION,
  storage: {
    modules: [
      [".self_attn.", ".mixer."],
      [".mlp.", ".mixer."],
      [".input_layernorm.", ".norm."],
      [".post_attention_layernorm.", ".norm."],
    ],
    files: [
      ["model.embed_tokens.", "backbone.embeddings."],
      ["model.norm.", "backbone.norm_f."],
      ["model.layers.", "backbone.layers."],
    ],
  },
  describe(config) {
    config.requireNeutral({
      attention_bias: false,
      sliding_window: null,
      mamba_hidden_act: "silu",
      moe_latent_size: null,
      n_group: 1,
      n_shared_experts: 1,
      num_nextn_predict_layers: 0,
    });
    requireNoStepLimit(config);
    const kinds = kindsOf(config);
    // Only the shared expert would have it.
    if (kinds.includes("moe")) config.requireNeutral({ mlp_bias: false });
    const normalize = config.flag("norm_topk_prob", true);
    return describeDecoder(config, {
      layers: kinds.length,
      kinds: (layer) => [kinds[layer]],
      mamba: (own, normed) => readMamba(config, own, normed),
      experts: {
        count: ["n_routed_experts", 8],
        width: ["moe_intermediate_size", 7688],
        shared: ["moe_shared_expert_intermediate_size", 7688],
        perToken: 2,
        routing: { scores: "sigmoid", normalize, scale: config.number("routed_scaling_factor", 1) },
      },
      activation: { configured: ACTIVATION, kind: "relu2" },
      ffnBias: config.flag("mlp_bias"),
      norms: { normEpsilon: config.number("layer_norm_epsilon", 1e-5) },
      rope: () => ({ frequencies: [], scale: 1 }),
      defaults: { contextLength: 4096, kvHeads: 8, headDim: config.size("attention_head_dim", 128) },
    });
  },
  layerKeys: (layers) => ({
    ...expertKeys(layers, "n_routed_experts", "moe_intermediate_size"),
    // The spelling that NVIDIA's code, vLLM and transformers all read.
    hybrid_override_pattern: layers.map(letterOf).join(""),
    layers_block_type: undefined,
    time_step_limit: undefined,
    mamba_dt_limit: undefined,
  }),
};
