import { ropeParameters } from "../../../model/families/rope.js";
import { deriveRope, describeRope } from "../rope.js";
import { mapWeight } from "../weights.js";
import type { GgufArchitecture } from "./architecture.js";
import { changeAttention, specsOfKind, windowConfig, windowKeys } from "./shared.js";

const QUERY_NORM = "self_attn.q_norm.weight";

/** llama.cpp has no key for the scale of the scores. It knows the 27B model, the one exception, by its depth. */
function scoreScalar(layers: number, hiddenSize: number, heads: number, headDim: number): number {
  return layers === 62 ? Math.floor(hiddenSize / heads) : headDim;
}

export const gemma3: GgufArchitecture = {
  name: "gemma3",
  families: ["gemma3_text"],
  modules: {
    post_attention_layernorm: "post_attention_norm",
    pre_feedforward_layernorm: "ffn_norm",
    post_feedforward_layernorm: "post_ffw_norm",
  },
  windows: true,

  /** Another scale of the scores goes into the gain of the queries' norm. */
  adapt: ({ model }) =>
    changeAttention(model, ({ hiddenSize, heads, headDim, scoreScale: own = headDim ** -0.5 }, weights) => {
      const scoreScale = scoreScalar(model.blocks.length, hiddenSize, heads, headDim) ** -0.5;
      return [
        { scoreScale },
        { [QUERY_NORM]: mapWeight(weights[QUERY_NORM], (value) => ((1 + value) * own) / scoreScale - 1) },
      ];
    }),

  describe({ model, config, attention }) {
    const [sliding, full] = ["sliding_attention", "full_attention"].map((type) =>
      config.section("rope_parameters").section(type),
    );
    const parameters = config.has("rope_scaling") ? ropeParameters(config) : full;
    const { rope } = specsOfKind(model, "attention").find(({ window }) => window === undefined) ?? attention;
    const { keys, tensors } = describeRope(
      config,
      parameters,
      full.number("rope_theta", config.number("rope_theta", 1e6)),
      rope,
    );
    const local = sliding.number("rope_theta", config.number("rope_local_base_freq", 1e4));
    return { keys: { ...keys, ...windowKeys(model), "rope.freq_base_swa": { float32: local } }, tensors };
  },

  config(file, { heads, headDim }) {
    const { keys } = file;
    const full = deriveRope(file, headDim);
    // llama.cpp would blend the frequencies of the sliding layers too.
    if (full.rope_type === "yarn") keys.refuse("rope.scaling.type");
    const sliding = { rope_type: "default", rope_theta: keys.number("rope.freq_base_swa", 1e4) };
    return {
      model_type: "gemma3_text",
      query_pre_attn_scalar: scoreScalar(heads.length, keys.size("embedding_length"), heads[0], headDim),
      rope_parameters: { full_attention: full, sliding_attention: sliding },
      ...windowConfig(keys, 6),
    };
  },
};
