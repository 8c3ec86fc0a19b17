import { ConfigReader } from "../../../model/families/config-reader.js";
import { ropeFrom, ropeParameters } from "../../../model/families/rope.js";
import { isTied } from "../../../model/language-model.js";
import { deriveRope, describeRope } from "../rope.js";
import type { GgufArchitecture } from "./architecture.js";
import { changeAttention, expertConfig, expertKeys, windowConfig, windowKeys } from "./shared.js";

const USUAL_ROPE = { rope_type: "yarn", factor: 32, truncate: false, original_max_position_embeddings: 4096 };

function ropeOf(config: ConfigReader): { parameters: ConfigReader; theta: number } {
  const given = config.has("rope_scaling") || config.has("rope_parameters");
  const parameters = given ? ropeParameters(config) : new ConfigReader(USUAL_ROPE, "gpt-oss");
  return { parameters, theta: parameters.number("rope_theta", config.number("rope_theta", 150_000)) };
}

export const gptOss: GgufArchitecture = {
  name: "gpt-oss",
  families: ["gpt_oss"],
  modules: { post_attention_layernorm: "post_attention_norm" },
  windows: true,
  obstacle: ({ model }) => (isTied(model) ? "a head that is tied to the embedding" : undefined),

  adapt({ model, config, attention: { headDim } }, note) {
    const { parameters, theta } = ropeOf(config);
    if (parameters.flag("truncate", true)) return model;
    note(
      "llama.cpp rounds the range of frequencies that YaRN blends, and this model does not, so their logits differ a little.",
    );
    const rounded = new ConfigReader({ ...parameters.values, truncate: true }, "gpt-oss");
    const rope = ropeFrom(config, rounded, { theta, headDim, contextLength: model.origin.contextLength });
    return changeAttention(model, () => [{ rope }]);
  },

  describe({ model, config, attention }) {
    const { parameters, theta } = ropeOf(config);
    const { keys, tensors } = describeRope(config, parameters, theta, attention.rope);
    return { keys: { ...keys, ...expertKeys(model), ...windowKeys(model) }, tensors };
  },

  config(file, { headDim }) {
    const { keys } = file;
    keys.requireNeutral({ "rope.freq_base_swa": keys.values["rope.freq_base"] });
    return {
      model_type: "gpt_oss",
      rope_parameters: deriveRope(file, headDim),
      intermediate_size: keys.size("expert_feed_forward_length"),
      ...expertConfig(keys, "num_local_experts"),
      ...windowConfig(keys, 2),
    };
  },
};
