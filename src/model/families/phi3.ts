import type { ConfigReader } from "./config-reader.js";
import { describeDecoder } from "./decoder.js";
import type { Family } from "./family.js";
import { readRope, ropeParameters, ropeType } from "./rope.js";

/** In this family, transformers reads all three names as LongRoPE. */
export function hasLongRope(config: ConfigReader): boolean {
  return config.values.model_type === "phi3" && ["longrope", "su", "yarn"].includes(ropeType(ropeParameters(config)));
}

const rotatedShare = (config: ConfigReader): number =>
  ropeParameters(config).number("partial_rotary_factor", config.number("partial_rotary_factor", 1));

/** Phi-3, Phi-3.5 and Phi-4. */
export const phi3: Family = {
  modelType: "phi3",
  className: "Phi3ForCausalLM",
  shipsCode: true,
  storage: {
    fused: {
      "self_attn.qkv_proj": ["self_attn.q_proj", "self_attn.k_proj", "self_attn.v_proj"],
      "mlp.gate_up_proj": ["mlp.gate_proj", "mlp.up_proj"],
    },
  },
  describe(config) {
    config.requireNeutral({ attention_bias: false, mlp_bias: false, lm_head_bias: false });
    const long = hasLongRope(config);
    const originalLength = config.size("original_max_position_embeddings", 4096);
    const settings = { share: rotatedShare(config), ...(long && { originalLength }) };
    const architecture = describeDecoder(config, {
      window: () => (config.has("sliding_window") ? config.size("sliding_window") : undefined),
      rope: (_, headDim, contextLength) => readRope(config, { headDim, contextLength, ...settings }),
      understands: ["partial_rotary_factor"],
      defaults: { contextLength: 4096, normEpsilon: 1e-5 },
    });
    // Past that length LongRoPE rotates every position anew, which a KV cache cannot follow.
    return long
      ? { ...architecture, contextLength: Math.min(originalLength, architecture.contextLength) }
      : architecture;
  },
  // transformers checks the length of LongRoPE's factors against this quotient, even where head_dim is given.
  acceptsHeads: (heads, hiddenSize, config) =>
    !hasLongRope(config) ||
    Math.floor((Math.floor(hiddenSize / heads) * rotatedShare(config)) / 2) ===
      ropeParameters(config).list("short_factor").length,
};
