import type { JsonObject } from "../../core/json.js";
import type { ConfigReader } from "./config-reader.js";
import { describeDecoder } from "./decoder.js";
import type { Family } from "./family.js";
import { layerTypes, slidingLayers } from "./layer-types.js";

/** The layers that `layer_types` names slide; without that list, those from `max_window_layers` on. */
export function qwenWindows(config: ConfigReader): (layer: number) => number | undefined {
  const enabled = config.flag("use_sliding_window") && config.values.sliding_window !== null;
  const window = enabled ? config.size("sliding_window", 4096) : undefined;
  if (!config.has("layer_types"))
    return (layer) => (layer >= config.number("max_window_layers", 28) ? window : undefined);

  const slides = slidingLayers(config, 1);
  if (!enabled && config.list("layer_types").includes("sliding_attention")) {
    config.invalid("use_sliding_window", "true, with a sliding_window, since layer_types has sliding layers");
  }
  return (layer) => (slides(layer) ? window : undefined);
}

/** The inverse of `qwenWindows`, in both spellings. */
export function qwenWindowKeys(windows: readonly (number | undefined)[]): JsonObject {
  const first = windows.findIndex((window) => window !== undefined);
  return {
    use_sliding_window: first >= 0,
    sliding_window: windows[first] ?? null,
    max_window_layers: first >= 0 ? first : windows.length,
    layer_types: layerTypes(windows),
  };
}

export const qwen2: Family = {
  modelType: "qwen2",
  className: "Qwen2ForCausalLM",
  describe: (config) =>
    describeDecoder(config, {
      qkvBias: true,
      window: qwenWindows(config),
      defaults: { contextLength: 32_768, kvHeads: 32 },
    }),
  windowKeys: qwenWindowKeys,
};
