import { InputError } from "../core/errors.js";
import type { InputRounding, Roundings } from "../tensor/codecs/codec.js";
import { codecOf } from "../tensor/codecs/index.js";
import { narrow, widen } from "../tensor/float-formats.js";
import {
  dequantize,
  type Format,
  type QuantizedTensor,
  quantizedByteLength,
  quantizedRows,
} from "../tensor/quantized.js";
import {
  byteLength,
  bytesOf,
  elementCount,
  type FloatDType,
  type Floats,
  floats,
  type RowRange,
  rowRanges,
  rowsOf,
  type Shape,
  type Tensor,
  type TensorSource,
} from "../tensor/tensor.js";

export type Encoding = ({ readonly kind: "float"; readonly dtype: FloatDType } & Roundings) | Format;

/** A weight's values as they are stored. */
export type Stored = Tensor<FloatDType> | QuantizedTensor;

/** A tensor of a model. It never changes, and its values stay on disk until they are read. */
export interface Weight {
  readonly shape: Shape;
  readonly encoding: Encoding;
  read(rows?: RowRange): Promise<Stored>;
}

/** Embeddings and heads can pass what one array holds, so they are handled in pieces of about this many values. */
const PIECE_ELEMENTS = 1 << 22;

export function isQuantized(stored: Stored): stored is QuantizedTensor {
  return "format" in stored;
}

/** A weight that is held in memory. */
export function weightOf(stored: Stored): Weight {
  if (isQuantized(stored)) {
    const read = async (rows?: RowRange): Promise<Stored> => (rows ? quantizedRows(stored, rows) : stored);
    return { shape: stored.shape, encoding: stored.format, read };
  }
  return {
    shape: stored.shape,
    encoding: { kind: "float", dtype: stored.dtype },
    read: async (rows) => (rows ? rowsOf(stored, rows) : stored),
  };
}

/** A weight with these values, and with the shape and the float type of `like`. */
export function weightLike(like: Weight, values: Float32Array): Weight {
  if (values.length !== elementCount(like.shape)) {
    throw new InputError(
      `A weight of the shape [${like.shape}] needs ${elementCount(like.shape)} values, not ${values.length}.`,
    );
  }
  const weight = weightOf(narrow(floats(like.shape, values), floatDTypeOf(like)));
  return like.encoding.kind === "float" ? { ...weight, encoding: like.encoding } : weight;
}

/** A weight with a shape and an encoding but no values yet, as plans and restored structures have. */
export function placeholder(shape: Shape, encoding: Encoding): Weight {
  return { shape, encoding, read: () => Promise.reject(new TypeError("A planned weight has no values")) };
}

function toFloats(stored: Stored): Floats {
  return isQuantized(stored) ? dequantize(stored) : widen(stored);
}

/** The values in float32. Treat them as read-only: they may be the weight's own. */
export async function readFloats(weight: Weight, rows?: RowRange): Promise<Floats> {
  return toFloats(await weight.read(rows));
}

export async function readQuantized(weight: Weight, rows?: RowRange): Promise<QuantizedTensor> {
  const stored = await weight.read(rows);
  if (!isQuantized(stored)) throw new TypeError("A weight's values do not have its encoding");
  return stored;
}

/** The float type of the values, or of the scales. */
export function floatDTypeOf({ encoding }: Pick<Weight, "encoding">): FloatDType {
  return encoding.kind === "float" ? encoding.dtype : encoding.scaleDType;
}

export function weightBytes({ shape, encoding }: Weight): number {
  return encoding.kind === "float"
    ? byteLength({ dtype: encoding.dtype, shape })
    : quantizedByteLength(encoding, shape);
}

export function piecesOf({ shape }: Weight, elements = PIECE_ELEMENTS): RowRange[] {
  return rowRanges(shape[0], Math.max(1, Math.floor(elements / elementCount(shape.slice(1)))));
}

/** The weight's values as `dtype`, for a writer. */
export function floatSource(weight: Weight, dtype: FloatDType): TensorSource {
  return {
    dtype,
    shape: weight.shape,
    async *bytes() {
      for (const rows of piecesOf(weight)) {
        const stored = await weight.read(rows);
        yield bytesOf(!isQuantized(stored) && stored.dtype === dtype ? stored : narrow(toFloats(stored), dtype));
      }
    },
  };
}

/** A tensor that is worked out from a quantized weight when a writer asks for it. */
export function derivedSource(
  weight: Weight,
  header: Omit<TensorSource, "bytes">,
  derive: (tensor: QuantizedTensor) => Uint8Array,
): TensorSource {
  return {
    ...header,
    async *bytes() {
      yield derive(await readQuantized(weight));
    },
  };
}

function describeInputs(inputs: InputRounding): string {
  if (!("per" in inputs)) return `${inputs.type} inputs`;
  return `${inputs.type} inputs ${typeof inputs.per === "number" ? `g${inputs.per}` : `per ${inputs.per}`}`;
}

/** "bfloat16", "int4 g64", "int8 per channel + int8 inputs per token". The cache's type is left out. */
export function describeEncoding(encoding: Encoding): string {
  const values = encoding.kind === "float" ? encoding.dtype : codecOf(encoding).describe(encoding);
  return encoding.inputs ? `${values} + ${describeInputs(encoding.inputs)}` : values;
}
