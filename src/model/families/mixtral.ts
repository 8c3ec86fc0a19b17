import { describeDecoder } from "./decoder.js";
import { expertKeys } from "./experts.js";
import type { Family } from "./family.js";

export const mixtral: Family = {
  modelType: "mixtral",
  className: "MixtralForCausalLM",
  storage: {
    files: [
      [".mlp.experts.", ".block_sparse_moe.experts."],
      [".mlp.gate.", ".block_sparse_moe.gate."],
      [".gate_proj.", ".w1."],
      [".down_proj.", ".w2."],
      [".up_proj.", ".w3."],
    ],
  },
  describe(config) {
    config.requireNeutral({ attention_bias: false, mlp_bias: false });
    return describeDecoder(config, {
      kinds: () => ["attention", "moe"],
      experts: {
        count: ["num_local_experts", 8],
        width: ["intermediate_size", 14_336],
        perToken: 2,
        routing: { scores: "softmax", normalize: true, scale: 1 },
      },
      window: () => (config.has("sliding_window") ? config.size("sliding_window") : undefined),
      defaults: { contextLength: 131_072, kvHeads: 8, normEpsilon: 1e-5, theta: 1e6 },
    });
  },
  layerKeys: (layers) => expertKeys(layers, "num_local_experts", "intermediate_size"),
};
