import type { JsonObject } from "../../core/json.js";
import type { Architecture } from "../language-model.js";
import type { LayerSpec } from "../sub-block.js";
import type { ConfigReader } from "./config-reader.js";

/** Pairs of a piece of a name and what replaces it, applied in order. */
export type Renames = readonly (readonly [from: string, to: string])[];

/** Inside mtcli, weights are named and shaped as Llama's are. This says how a family's checkpoints differ. */
export interface Storage {
  /** Layers that hold the rows of several, one after the other. */
  readonly fused?: Readonly<Record<string, readonly string[]>>;
  /** All experts of a layer share a few tensors, `[experts, in, out]`, with gate and up interleaved. */
  readonly stackedExperts?: boolean;
  /** From mtcli's names to those of transformers' modules, which quantization configs go by. */
  readonly modules?: Renames;
  /** From those to the names in the files. */
  readonly files?: Renames;
}

/** One architecture. It only describes: what runs is the graphs of the sub-blocks that it names. */
export interface Family {
  /** The `model_type` of its config.json. */
  readonly modelType: string;
  /** Its class in transformers, as `architectures` names it. */
  readonly className: string;
  /** Its published checkpoints bring that class as code of their own. The config says all that mtcli needs. */
  readonly shipsCode?: boolean;
  /** The family that it is written as, where transformers has no class for it. */
  readonly savedAs?: Family;
  /** The key that names its activation, and the name. Absent: `hidden_act` and "silu". */
  readonly activation?: readonly [key: string, name: string];
  /** Keys that stop its stock class from loading a model with `block_configs`. Absent: the activation's does. */
  readonly guardKeys?: JsonObject;
  readonly storage?: Storage;
  /** Reads a config with the defaults that transformers has, and refuses by name what it cannot honour. */
  describe(config: ConfigReader): Architecture;
  /** Whether transformers takes this config with so many query heads. Absent: it takes any number. */
  acceptsHeads?(heads: number, hiddenSize: number, config: ConfigReader): boolean;
  /** The config keys that give each layer its window. Absent: they do not depend on the layers. */
  windowKeys?(windows: readonly (number | undefined)[]): JsonObject;
  /** Its own keys that follow from the layers, for a config that was `original`. An undefined one is dropped. */
  layerKeys?(layers: readonly (readonly LayerSpec[])[], original: ConfigReader): JsonObject;
}
