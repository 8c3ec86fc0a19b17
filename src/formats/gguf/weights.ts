/** Between a weight and the bytes of its rows in a GGUF file. */
import { UnsupportedError } from "../../core/errors.js";
import { describeEncoding, floatSource, type Weight } from "../../model/weight.js";
import { decodeBlocks } from "../../tensor/ggml/blocks.js";
import { BLOCK_TYPES } from "../../tensor/ggml/types.js";
import { floats, fromBytes, isFloatDType, type RowRange, type Shape } from "../../tensor/tensor.js";
import type { TensorType } from "./container.js";

export function typeOfWeight(name: string, { encoding }: Weight): TensorType {
  if (encoding.kind === "float") return encoding.dtype;
  throw new UnsupportedError(`The gguf export cannot hold ${name} (${describeEncoding(encoding)}).`);
}

export function weightToBytes(weight: Weight, type: TensorType): AsyncIterable<Uint8Array> {
  if (!isFloatDType(type)) throw new TypeError(`A weight does not have the type ${type}`);
  return floatSource(weight, type).bytes();
}

export function weightFromBytes(
  type: TensorType,
  shape: Shape,
  readRows: (rows: RowRange) => Promise<Uint8Array>,
): Weight {
  return {
    shape,
    encoding: { kind: "float", dtype: isFloatDType(type) ? type : "float32" },
    async read(rows = [0, shape[0]]) {
      const [own, bytes] = [shape.with(0, rows[1] - rows[0]), await readRows(rows)];
      return isFloatDType(type) ? fromBytes(type, own, bytes) : floats(own, decodeBlocks(BLOCK_TYPES[type], bytes));
    },
  };
}
