import type { JsonObject } from "../../core/json.js";
import type { Architecture } from "../language-model.js";
import type { ConfigReader } from "./config-reader.js";

/** One architecture. It only describes: what runs is the graphs of the sub-blocks that it names. */
export interface Family {
  /** The `model_type` of its config.json. */
  readonly modelType: string;
  /** Its class in transformers, as `architectures` names it. */
  readonly className: string;
  /** Reads a config with the defaults that transformers has, and refuses by name what it cannot honour. */
  describe(config: ConfigReader): Architecture;
  /** Whether transformers takes a config with this many query heads. Absent: it takes any number. */
  acceptsHeads?(heads: number, hiddenSize: number): boolean;
  /** The config keys that give each layer its window. Absent: they do not depend on the layers. */
  windowKeys?(windows: readonly (number | undefined)[]): JsonObject;
}
