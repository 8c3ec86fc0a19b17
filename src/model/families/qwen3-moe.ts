import type { ConfigReader } from "./config-reader.js";
import { describeDecoder } from "./decoder.js";
import { expertKeys } from "./experts.js";
import type { Family } from "./family.js";

/** Qwen's spelling, or the one that transformers 5 saves. */
const countKey = (config: ConfigReader): string =>
  config.has("num_local_experts") ? "num_local_experts" : "num_experts";

export const qwen3Moe: Family = {
  modelType: "qwen3_moe",
  className: "Qwen3MoeForCausalLM",
  describe(config) {
    const dense = config.has("mlp_only_layers") ? config.list("mlp_only_layers") : [];
    const step = config.size("decoder_sparse_step", 1);
    const slides = config.flag("use_sliding_window") && config.values.sliding_window !== null;
    return describeDecoder(config, {
      kinds: (layer) => ["attention", dense.includes(layer) || (layer + 1) % step !== 0 ? "ffn" : "moe"],
      experts: {
        count: [countKey(config), 128],
        width: ["moe_intermediate_size", 768],
        perToken: 8,
        routing: { scores: "softmax", normalize: config.flag("norm_topk_prob"), scale: 1 },
      },
      qkvBias: config.flag("attention_bias"),
      outputBias: config.flag("attention_bias"),
      qkNorm: true,
      window: () => (slides ? config.size("sliding_window", 4096) : undefined),
      defaults: { contextLength: 32_768, kvHeads: 4 },
    });
  },
  layerKeys: (layers, original) => ({
    num_experts: undefined,
    ...expertKeys(layers, countKey(original), "moe_intermediate_size"),
    decoder_sparse_step: 1,
    mlp_only_layers: [...layers.keys()].filter((layer) => layers[layer].some(({ kind }) => kind === "ffn")),
  }),
};
