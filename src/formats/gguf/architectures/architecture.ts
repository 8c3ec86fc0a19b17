import type { JsonObject } from "../../../core/json.js";
import type { ConfigReader } from "../../../model/families/config-reader.js";
import type { LanguageModel } from "../../../model/language-model.js";
import type { AttentionSpec } from "../../../model/sub-block.js";
import type { Metadata } from "../container.js";

/** Vectors that belong to no layer, by their tensors' names. */
export type RopeTensors = Record<string, readonly number[]>;

export interface Hyperparameters {
  /** Without the architecture's name before them: `block_count` for `llama.block_count`. */
  keys: Metadata;
  tensors?: RopeTensors;
}

/** A model that is being written. */
export interface Subject {
  readonly model: LanguageModel;
  /** The config.json that it came with. */
  readonly config: ConfigReader;
  /** The first, for what all share. If every attention is gone, one that the config describes. */
  readonly attention: AttentionSpec;
}

/** What a file says of a model. */
export interface Described {
  readonly keys: ConfigReader;
  readonly tensors: RopeTensors;
  /** Whether any layer has this tensor: "attn_q.bias". */
  has(tensor: string): boolean;
}

/** A file's sizes. The lists have an entry for each layer, 0 where it lacks the part. */
export interface Sizes {
  readonly heads: readonly number[];
  readonly kvHeads: readonly number[];
  readonly widths: readonly number[];
  readonly headDim: number;
}

/** One of llama.cpp's architectures. */
export interface GgufArchitecture {
  /** For `general.architecture`. */
  readonly name: string;
  /** Those that are written as this architecture, if it is the first that computes the same. */
  readonly families: readonly string[];
  /** Where its tensors' names differ from Llama's. Layers that share a name are one tensor. */
  readonly modules?: Readonly<Record<string, string>>;
  /** Whether it rotates neighbouring channels of a head, where transformers rotates channels half a head apart. */
  readonly interleaved?: true;
  /** Whether each layer has shapes of its own. */
  readonly uneven?: true;
  /** Whether it has sliding windows. */
  readonly windows?: true;
  /** Those that it reads. */
  readonly ropeTensors?: readonly string[];
  /** What it cannot have that reading the file back would not show. */
  obstacle?(subject: Subject): string | undefined;
  /** The model in a form that the architecture can have. `note` is told if that computes anything else. */
  adapt?(subject: Subject, note: (message: string) => void): LanguageModel;
  /** Undoes what `adapt` added. */
  simplify?(model: LanguageModel): Promise<LanguageModel>;
  /** What it needs besides the sizes, or in their place. */
  describe(subject: Subject): Hyperparameters;
  /** The keys of a config.json that computes what llama.cpp computes, besides the sizes or in their place. */
  config(file: Described, sizes: Sizes): JsonObject & { model_type: string };
}
