import type { Model } from "../model/model.js";
import { byteLength, type TensorSource } from "../tensor/tensor.js";

export interface ExportOptions {
  /** Pads a model that no plain config describes with zeros, until one does. */
  stockArchitecture?: boolean;
  /** For `plan`: later modes may still change the model, so it need not be quantized yet. */
  interim?: boolean;
  /** What ONNX Runtime multiplies quantized weights by: their inputs as they are, or rounded to int8. */
  onnxProducts?: "auto" | "int8" | "float";
}

/**
 * How an export's config gives the model's shapes: a plain config of its family, a list with an entry for each layer,
 * or a plain config of a larger model that computes the same.
 */
export type Layout = "stock" | "block_configs" | "padded";

export interface ExportPlan {
  layout: Layout;
  /** The tensors' bytes; the tokenizer and the headers come on top. */
  bytes: number;
  /** No more than this is in the weight files besides the tensors. */
  headerBytes: number;
  /** What a user should know about how this model is written. */
  notes: string[];
}

/** Writes models in one format. */
export interface Exporter<M extends Model = Model> {
  /** Works on a model with no values, and throws if the format cannot hold it. */
  plan(model: M, options?: ExportOptions): ExportPlan;
  /** Fills the empty `folder`. `advance` is told of the bytes as they are written, and may throw to stop the work. */
  write(model: M, folder: string, advance: (bytes: number) => void, options?: ExportOptions): Promise<void>;
}

/** Beside its name, the type, shape and place of a tensor take less than this in either format. */
const ENTRY_BYTES = 128;

export function sizeOfTensors(
  tensors: readonly (readonly [string, TensorSource])[],
): Pick<ExportPlan, "bytes" | "headerBytes"> {
  return {
    bytes: tensors.reduce((sum, [, source]) => sum + byteLength(source), 0),
    headerBytes: tensors.reduce((sum, [name]) => sum + name.length + ENTRY_BYTES, 0),
  };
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
