import { hasLongRope } from "../../../model/families/phi3.js";
import { ropeParameters } from "../../../model/families/rope.js";
import { deriveRope, describeUsualRope } from "../rope.js";
import type { GgufArchitecture } from "./architecture.js";
import { unequalHeads } from "./shared.js";

/** LongRoPE's. llama.cpp takes the long ones for a context that is opened longer than the original one. */
const [SHORT, LONG] = ["rope_factors_short.weight", "rope_factors_long.weight"];

export const phi3: GgufArchitecture = {
  name: "phi3",
  families: ["phi3"],
  modules: {
    "self_attn.q_proj": "attn_qkv",
    "self_attn.k_proj": "attn_qkv",
    "self_attn.v_proj": "attn_qkv",
    "mlp.gate_proj": "ffn_up",
  },
  ropeTensors: [SHORT, LONG],
  obstacle: unequalHeads,

  describe(subject) {
    const { config, attention, model } = subject;
    if (!hasLongRope(config)) return describeUsualRope(subject);
    const parameters = ropeParameters(config);
    const longest = config.size("max_position_embeddings");
    return {
      keys: {
        context_length: Math.min(longest, attention.window ?? longest),
        "rope.dimension_count": 2 * attention.rope.frequencies.length,
        "rope.freq_base": { float32: parameters.number("rope_theta", config.number("rope_theta", 1e4)) },
        "rope.scaling.original_context_length": model.origin.contextLength,
        "rope.scaling.attn_factor": { float32: attention.rope.scale },
      },
      tensors: {
        [SHORT]: parameters.list("short_factor").map(Number),
        [LONG]: parameters.list("long_factor").map(Number),
      },
    };
  },

  config(file, { headDim }) {
    const { keys, tensors } = file;
    const rotated = keys.size("rope.dimension_count", headDim);
    const own = { model_type: "phi3", partial_rotary_factor: rotated / headDim };
    if (!tensors[SHORT]) return { ...own, rope_parameters: deriveRope(file, rotated) };
    keys.requireNeutral({ "rope.scaling.factor": 1 });
    return {
      ...own,
      original_max_position_embeddings: keys.size("rope.scaling.original_context_length"),
      rope_parameters: {
        rope_type: "longrope",
        rope_theta: keys.number("rope.freq_base", 1e4),
        short_factor: tensors[SHORT],
        long_factor: tensors[LONG],
        attention_factor: keys.number("rope.scaling.attn_factor", 1),
      },
    };
  },
};
