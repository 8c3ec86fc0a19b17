import { describeDecoder } from "./decoder.js";
import type { Family } from "./family.js";
import { qwenWindowKeys, qwenWindows } from "./qwen2.js";

export const qwen3: Family = {
  modelType: "qwen3",
  className: "Qwen3ForCausalLM",
  describe: (config) =>
    describeDecoder(config, {
      qkvBias: config.flag("attention_bias"),
      outputBias: config.flag("attention_bias"),
      qkNorm: true,
      window: qwenWindows(config),
      defaults: { contextLength: 32_768, kvHeads: 32, headDim: 128 },
    }),
  windowKeys: qwenWindowKeys,
};
