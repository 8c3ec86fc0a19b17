import { roundTo } from "./float-formats.js";
import { byteLength, type FloatDType, type Floats, floats, type RowRange, type Shape } from "./tensor.js";

/** Integer weights: value = scale × (code − zero point), with one scale for each group of consecutive inputs. */
export interface IntFormat {
  readonly kind: "int";
  readonly bits: 4 | 8;
  /** Null gives one scale to each output channel. */
  readonly groupSize: number | null;
  /** A symmetric format stores no zero points: each is the middle code. Its scales may be negative. */
  readonly symmetric: boolean;
  readonly scaleDType: FloatDType;
}

export interface QuantizedTensor {
  readonly format: IntFormat;
  /** `[out, in]` */
  readonly shape: Shape;
  /** Unsigned codes as `packRows` lays them out. */
  readonly codes: Uint8Array;
  /** `[out, groups]`, each exactly representable in `format.scaleDType`. */
  readonly scales: Float32Array;
  /** `[out, groups]`, one byte each. Absent when the format is symmetric. */
  readonly zeroPoints?: Uint8Array;
}

export function groupCount(format: IntFormat, columns: number): number {
  return columns / (format.groupSize ?? columns);
}

export function middleCode(bits: number): number {
  return 1 << (bits - 1);
}

const SMALLEST_SCALE: Record<FloatDType, number> = { float32: 2 ** -120, bfloat16: 2 ** -120, float16: 2 ** -24 };

/** The nearest scale that the format can store. Only 0 gives 0. */
export function storableScale({ scaleDType }: IntFormat, scale: number): number {
  const smallest = SMALLEST_SCALE[scaleDType];
  return Math.abs(scale) < smallest ? Math.sign(scale) * smallest : roundTo(scaleDType, scale);
}

/** Bytes in one packed row, which is padded to whole 32-bit words. */
export function packedRowBytes(columns: number, bits: number): number {
  return 4 * Math.ceil((columns * bits) / 32);
}

export function quantizedByteLength(format: IntFormat, [rows, columns]: Shape): number {
  const groups = groupCount(format, columns);
  const scales = byteLength({ dtype: format.scaleDType, shape: [rows, groups] });
  const zeroPoints = format.symmetric ? 0 : groups * packedRowBytes(rows, format.bits);
  return rows * packedRowBytes(columns, format.bits) + scales + zeroPoints;
}

/** Packs one byte per code into rows of `rowBytes`, the first code in the lowest bits. Padding is zero. */
export function packRows(
  codes: Uint8Array,
  [rows, columns]: Shape,
  bits: number,
  rowBytes = packedRowBytes(columns, bits),
): Uint8Array {
  const packed = new Uint8Array(rows * rowBytes);
  for (let row = 0; row < rows; row++) {
    const [from, to] = [row * columns, row * rowBytes];
    for (let i = 0; i < columns; i++) packed[to + ((i * bits) >> 3)] |= codes[from + i] << ((i * bits) & 7);
  }
  return packed;
}

export function unpackRows(packed: Uint8Array, [rows, columns]: Shape, bits: number): Uint8Array {
  const codes = new Uint8Array(rows * columns);
  const rowBytes = packedRowBytes(columns, bits);
  const mask = (1 << bits) - 1;
  for (let row = 0; row < rows; row++) {
    const [from, to] = [row * rowBytes, row * columns];
    for (let i = 0; i < columns; i++) codes[to + i] = (packed[from + ((i * bits) >> 3)] >> ((i * bits) & 7)) & mask;
  }
  return codes;
}

export function dequantize({ format, shape, codes: packed, scales, zeroPoints }: QuantizedTensor): Floats {
  const codes = unpackRows(packed, shape, format.bits);
  const size = format.groupSize ?? shape[1];
  const values = new Float32Array(codes.length);
  for (let group = 0; group < scales.length; group++) {
    const scale = scales[group];
    const zero = zeroPoints ? zeroPoints[group] : middleCode(format.bits);
    for (let i = group * size, end = i + size; i < end; i++) values[i] = scale * (codes[i] - zero);
  }
  return floats(shape, values);
}

/** A view of some output channels. */
export function quantizedRows(tensor: QuantizedTensor, [start, end]: RowRange): QuantizedTensor {
  const { format, shape } = tensor;
  const [groups, rowBytes] = [groupCount(format, shape[1]), packedRowBytes(shape[1], format.bits)];
  return {
    format,
    shape: [end - start, shape[1]],
    codes: tensor.codes.subarray(start * rowBytes, end * rowBytes),
    scales: tensor.scales.subarray(start * groups, end * groups),
    zeroPoints: tensor.zeroPoints?.subarray(start * groups, end * groups),
  };
}

/** Joins the output channels of tensors that share a format. */
export function stackQuantized(pieces: readonly QuantizedTensor[]): QuantizedTensor {
  const [first] = pieces;
  if (pieces.length === 1) return first;
  const rows = pieces.reduce((sum, piece) => sum + piece.shape[0], 0);
  const [columns, { format }] = [first.shape[1], first];
  const groups = groupCount(format, columns);
  const whole: QuantizedTensor = {
    format,
    shape: [rows, columns],
    codes: new Uint8Array(rows * packedRowBytes(columns, format.bits)),
    scales: new Float32Array(rows * groups),
    zeroPoints: first.zeroPoints && new Uint8Array(rows * groups),
  };
  let start = 0;
  for (const piece of pieces) {
    const target = quantizedRows(whole, [start, start + piece.shape[0]]);
    target.codes.set(piece.codes);
    target.scales.set(piece.scales);
    target.zeroPoints?.set(piece.zeroPoints ?? []);
    start += piece.shape[0];
  }
  return whole;
}
