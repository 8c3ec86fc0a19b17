import { describeDecoder } from "./decoder.js";
import type { Family } from "./family.js";

export const llama: Family = {
  modelType: "llama",
  className: "LlamaForCausalLM",
  describe(config) {
    const bias = config.flag("attention_bias");
    const architecture = describeDecoder(config, {
      qkvBias: bias,
      outputBias: bias,
      ffnBias: config.flag("mlp_bias"),
      defaults: { contextLength: 2048 },
    });
    // Llama has no window, and runtimes disagree on what to do with one in its config.
    const { contextLength } = architecture;
    if (config.size("sliding_window", contextLength) < contextLength) {
      config.refuse("sliding_window", 'Remove the key, or set model_type to "mistral" if the window is meant.');
    }
    return architecture;
  },
  // transformers demands this even where head_dim is given.
  acceptsHeads: (heads, hiddenSize) => hiddenSize % heads === 0,
};
