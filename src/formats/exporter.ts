import type { Model } from "../model/model.js";
import type { TensorSource } from "../tensor/tensor.js";

export interface ExportPlan {
  /** The tensors' bytes; the tokenizer and the headers come on top. */
  bytes: number;
  /** What a user should know about how this model is written. */
  notes: string[];
}

/** Writes models in one format. */
export interface Exporter {
  /** Works on a model with no values, and throws if the format cannot hold it. */
  plan(model: Model): ExportPlan;
  /** Fills the empty `folder`. `advance` is told of the bytes as they are written, and may throw to stop the work. */
  write(model: Model, folder: string, advance: (bytes: number) => void): Promise<void>;
}

/** The same tensor, telling `advance` of each piece that is read. */
export function counted(source: TensorSource, advance: (bytes: number) => void): TensorSource {
  return {
    ...source,
    async *bytes() {
      for await (const piece of source.bytes()) {
        yield piece;
        advance(piece.length);
      }
    },
  };
}
