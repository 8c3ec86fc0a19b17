/** The config keys that send transformers to mtcli's Python loader, for a model with `block_configs`. */
import { isDeepStrictEqual } from "node:util";
import type { JsonObject } from "../../core/json.js";
import type { ConfigReader } from "./config-reader.js";
import type { Family } from "./family.js";

export const SILU = ["hidden_act", "silu"] as const;

const MODULE = "modeling_uneven";
export const LOADER_FILE = `${MODULE}.py`;

/**
 * A stock class would fill absent sub-blocks with random weights, and only warn. It cannot build this activation, and
 * its error shows the name. A model_type of our own would not stop `LlamaForCausalLM.from_pretrained`, and would
 * change which tokenizer AutoTokenizer picks.
 */
export function guarded(activation: string): string {
  return `${activation} (this model has block_configs: load it with trust_remote_code=True)`;
}

export function loaderKeys({ className, activation: [key, activation] = SILU, guardKeys }: Family): JsonObject {
  const name = `Uneven${className}`;
  return {
    architectures: [name],
    auto_map: {
      AutoConfig: `${MODULE}.${name.replace("ForCausalLM", "Config")}`,
      AutoModelForCausalLM: `${MODULE}.${name}`,
    },
    [key]: guarded(activation),
    ...guardKeys,
  };
}

/** Such a config means what its `block_configs` say, so it is read without the code being opened. */
export function namesOwnLoader(config: ConfigReader, family: Family): boolean {
  return Object.entries(loaderKeys(family)).every(([key, value]) => isDeepStrictEqual(config.values[key], value));
}
