import type { JsonObject } from "../../core/json.js";
import { isTied, type Model } from "../../model/model.js";

/** Keys of the original's config that say nothing true of an export. */
const STALE_KEYS = ["_name_or_path", "quantization_config", "auto_map", "transformers.js_config"];

/** The config.json of a model, less what depends on the format that it is saved in. */
export function configOf(model: Model): JsonObject {
  const config: JsonObject = { ...model.origin.config, tie_word_embeddings: isTied(model) };
  for (const key of STALE_KEYS) delete config[key];
  return config;
}
