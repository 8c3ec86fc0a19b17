/** Weights to and from named tensors. Quantized ones take compressed-tensors' `pack-quantized` layout. */
import { InputError, UnsupportedError } from "../../core/errors.js";
import { derivedSource, describeEncoding, type Encoding, floatSource, type Weight } from "../../model/weight.js";
import { narrow, widen } from "../../tensor/float-formats.js";
import { transposeInto } from "../../tensor/layout.js";
import {
  groupCount,
  type IntFormat,
  packedRowBytes,
  packRows,
  type QuantizedTensor,
  unpackRows,
} from "../../tensor/quantized.js";
import {
  bytesOf,
  type DType,
  type FloatDType,
  floats,
  fromBytes,
  int64s,
  type RowRange,
  type Shape,
  sameShape,
  sourceOf,
  type Tensor,
  type TensorSource,
} from "../../tensor/tensor.js";
import type { FileTensor } from "../safetensors.js";

type Header = { dtype: DType; shape: Shape };

/** The tensors of a quantized weight, by what follows its name. Zero points are packed down the rows. */
function packedLayout(format: IntFormat, [rows, columns]: Shape): Record<"_packed" | "_scale" | "_zero_point", Header> {
  const groups = groupCount(format, columns);
  return {
    _packed: { dtype: "int32", shape: [rows, packedRowBytes(columns, format.bits) / 4] },
    _scale: { dtype: format.scaleDType, shape: [rows, groups] },
    _zero_point: { dtype: "int32", shape: [packedRowBytes(rows, format.bits) / 4, groups] },
  };
}

function packZeroPoints(zeroPoints: Uint8Array, [rows, groups]: Shape, bits: number): Uint8Array {
  const byGroup = packRows(
    transposeInto(new Uint8Array(rows * groups), zeroPoints, [rows, groups]),
    [groups, rows],
    bits,
  );
  const words = new Int32Array(byGroup.buffer);
  return bytesOf({ data: transposeInto(new Int32Array(words.length), words, [groups, words.length / groups]) });
}

function unpackZeroPoints({ shape, data }: Tensor<"int32">, rows: number, bits: number): Uint8Array {
  const byGroup = bytesOf({ data: transposeInto(new Int32Array(data.length), data, shape) });
  const codes = unpackRows(byGroup, [shape[1], rows], bits);
  return transposeInto(new Uint8Array(codes.length), codes, [shape[1], rows]);
}

export function weightToTensors(name: string, weight: Weight): [string, TensorSource][] {
  const { encoding, shape } = weight;
  if (encoding.kind === "float") return [[name, floatSource(weight, encoding.dtype)]];
  if (encoding.kind !== "int") throw new UnsupportedError(`The hf export cannot hold ${describeEncoding(encoding)}.`);
  const layout = packedLayout(encoding, shape);
  const scaleBytes = ({ scales }: QuantizedTensor): Uint8Array =>
    bytesOf(narrow(floats(layout._scale.shape, scales), encoding.scaleDType));
  const zeroBytes = ({ zeroPoints }: QuantizedTensor): Uint8Array =>
    packZeroPoints(zeroPoints as Uint8Array, layout._scale.shape, encoding.bits);
  const tensors: [string, TensorSource][] = [
    [`${name}_packed`, derivedSource(weight, layout._packed, ({ codes }) => codes)],
    [`${name}_scale`, derivedSource(weight, layout._scale, scaleBytes)],
    [`${name}_shape`, sourceOf(int64s([2], shape))],
  ];
  if (!encoding.symmetric) tensors.push([`${name}_zero_point`, derivedSource(weight, layout._zero_point, zeroBytes)]);
  return tensors;
}

/** The inverse of `weightToTensors`. `take` gives a tensor by name, or throws. */
export function weightFromTensors(
  name: string,
  shape: Shape,
  encoding: Encoding,
  take: (name: string) => FileTensor,
): Weight {
  const checked = (suffix: string, expected: Header): FileTensor => {
    const tensor = take(name + suffix);
    if (tensor.dtype === expected.dtype && sameShape(tensor.shape, expected.shape)) return tensor;
    throw new InputError(
      `The tensor ${name}${suffix} is ${tensor.dtype} [${tensor.shape}], but config.json implies ` +
        `${expected.dtype} [${expected.shape}]. Use the config.json that was saved with these weights.`,
    );
  };
  if (encoding.kind === "float") {
    const tensor = checked("", { dtype: encoding.dtype, shape });
    return { shape, encoding, read: (rows) => tensor.read(rows) as Promise<Tensor<FloatDType>> };
  }
  if (encoding.kind !== "int") throw new UnsupportedError(`The hf export cannot hold ${describeEncoding(encoding)}.`);
  const layout = packedLayout(encoding, shape);
  const [codes, scales] = [checked("_packed", layout._packed), checked("_scale", layout._scale)];
  const zeros = encoding.symmetric ? undefined : checked("_zero_point", layout._zero_point);
  const groups = layout._scale.shape[1];
  const read = async (rows: RowRange = [0, shape[0]]): Promise<QuantizedTensor> => {
    const packedZeros = zeros && fromBytes("int32", zeros.shape, bytesOf(await zeros.read()));
    const zeroPoints = packedZeros && unpackZeroPoints(packedZeros, shape[0], encoding.bits);
    return {
      format: encoding,
      shape: [rows[1] - rows[0], shape[1]],
      codes: bytesOf(await codes.read(rows)),
      scales: widen((await scales.read(rows)) as Tensor<FloatDType>).data,
      zeroPoints: zeroPoints?.subarray(rows[0] * groups, rows[1] * groups),
    };
  };
  return { shape, encoding, read };
}
