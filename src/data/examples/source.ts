/** Examples for an imported model: tensors for each of its inputs, and perhaps labels. */
import type { Values } from "../../backends/backend.js";
import type { ValueType } from "../../graph/graph.js";
import type { Random } from "../../tensor/random.js";
import type { Shape } from "../../tensor/tensor.js";

export type Inputs = ReadonlyMap<string, ValueType>;

export const AUGMENTATIONS = ["crop", "flip"] as const;

export interface Augmentation {
  kinds: readonly (typeof AUGMENTATIONS)[number][];
  random: Random;
}

export interface ImageOptions {
  mean?: readonly number[];
  std?: readonly number[];
  /** Height and width, for a model that leaves them free. */
  image_size?: readonly number[];
  resize?: "crop" | "stretch";
  channel_order?: "rgb" | "bgr";
}

/** A file or a folder of examples. */
export interface ExampleSource {
  readonly count: number;
  /** Of one example, for each input. */
  readonly shapes: ReadonlyMap<string, Shape>;
  readonly labels?: Int32Array;
  readonly holdsImages: boolean;
  /** A hash of its contents, and of how they are prepared. */
  readonly digest: string;
  /** A batch. Only images are augmented. */
  read(indices: readonly number[], augmentation?: Augmentation): Promise<Values>;
}

/** Some of a source's examples, in the order in which they are used. */
export interface Examples {
  readonly source: ExampleSource;
  readonly indices: readonly number[];
}

export interface ExampleBatch {
  readonly indices: readonly number[];
  /** Those after this many only fill the batch. */
  readonly count: number;
}

/** What a stage that uses these examples depends on. */
export function keyOfExamples({ source, indices }: Examples): unknown {
  return [source.digest, Int32Array.from(indices)];
}

/** With `fixed`, a last batch that is short is filled with repeats. */
export function exampleBatches(indices: readonly number[], size: number, fixed: boolean): ExampleBatch[] {
  return Array.from({ length: Math.ceil(indices.length / size) }, (_, batch) => {
    const own = indices.slice(batch * size, (batch + 1) * size);
    return { indices: fixed ? Array.from({ length: size }, (_, i) => own[i % own.length]) : own, count: own.length };
  });
}
