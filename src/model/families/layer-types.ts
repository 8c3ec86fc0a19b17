/** `layer_types`, which tells the layers that slide from those that see everything. */
import type { ConfigReader } from "./config-reader.js";

/** Without the list, every `period`-th layer is a full one. */
export function slidingLayers(config: ConfigReader, period: number): (layer: number) => boolean {
  if (!config.has("layer_types")) return (layer) => (layer + 1) % period !== 0;
  const types = config.list("layer_types", config.size("num_hidden_layers"));
  if (types.some((type) => type !== "full_attention" && type !== "sliding_attention")) config.refuse("layer_types");
  return (layer) => types[layer] === "sliding_attention";
}

export function layerTypes(windows: readonly (number | undefined)[]): string[] {
  return windows.map((window) => (window === undefined ? "full_attention" : "sliding_attention"));
}
