import { describeDecoder } from "./decoder.js";
import type { Family } from "./family.js";

export const mistral: Family = {
  modelType: "mistral",
  className: "MistralForCausalLM",
  describe(config) {
    // With layer_types, transformers takes the model for another family, Ministral.
    config.requireNeutral({ layer_types: null, attention_bias: false, mlp_bias: false });
    const window = config.values.sliding_window === null ? undefined : config.size("sliding_window", 4096);
    return describeDecoder(config, { window: () => window, defaults: { contextLength: 131_072, kvHeads: 8 } });
  },
};
