import type { Family } from "./family.js";
import { llama } from "./llama.js";

/** NVIDIA's DeciLM, as in Llama-Nemotron: a Llama with `block_configs`. */
export const nemotronNas: Family = {
  modelType: "nemotron-nas",
  className: "DeciLMForCausalLM",
  shipsCode: true,
  savedAs: llama,
  describe(config) {
    config.list("block_configs", config.size("num_hidden_layers"));
    return llama.describe(config);
  },
};
