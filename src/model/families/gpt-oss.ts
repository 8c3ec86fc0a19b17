import { ConfigReader } from "./config-reader.js";
import { describeDecoder } from "./decoder.js";
import { expertKeys } from "./experts.js";
import type { Family } from "./family.js";
import { layerTypes, slidingLayers } from "./layer-types.js";
import { readRope, ropeFrom } from "./rope.js";

const USUAL_ROPE = new ConfigReader(
  { rope_type: "yarn", factor: 32, truncate: false, original_max_position_embeddings: 4096 },
  "gpt-oss",
);

export const gptOss: Family = {
  modelType: "gpt_oss",
  className: "GptOssForCausalLM",
  // Its class never looks the activation up, but cannot make tensors of this size.
  guardKeys: { num_local_experts: -1 },
  storage: { stackedExperts: true, modules: [[".mlp.gate.", ".mlp.router."]] },
  describe(config) {
    // transformers has the limit built in, whatever the key says.
    config.requireNeutral({ swiglu_limit: 7 });
    const slides = slidingLayers(config, 2);
    const bias = config.flag("attention_bias", true);
    const theta = config.number("rope_theta", 150_000);
    return describeDecoder(config, {
      kinds: () => ["attention", "moe"],
      experts: {
        count: ["num_local_experts", 128],
        width: ["intermediate_size", 2880],
        perToken: 4,
        routing: { scores: "softmax", normalize: true, scale: 1 },
      },
      activation: { configured: ["hidden_act", "silu"], kind: "clamped-swiglu" },
      qkvBias: bias,
      outputBias: bias,
      ffnBias: true,
      sinks: true,
      window: (layer) => (slides(layer) ? config.size("sliding_window", 128) : undefined),
      rope: (_, headDim, contextLength) =>
        config.has("rope_scaling") || config.has("rope_parameters")
          ? readRope(config, { theta, headDim, contextLength })
          : ropeFrom(config, USUAL_ROPE, { theta, headDim, contextLength }),
      defaults: { contextLength: 131_072, kvHeads: 8, headDim: 64, normEpsilon: 1e-5 },
    });
  },
  windowKeys: (windows) => ({ layer_types: layerTypes(windows) }),
  layerKeys: (layers) => ({
    num_local_experts: 1,
    num_experts_per_tok: 1,
    ...expertKeys(layers, "num_local_experts", "intermediate_size"),
  }),
};
