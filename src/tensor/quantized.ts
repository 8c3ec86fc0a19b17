/** Quantized matrices, in any format. */
import { type Grid, groupCount, middleCode } from "./codecs/codec.js";
import { codecOf, type Format } from "./codecs/index.js";
import { type Levels, nearestLevel } from "./levels.js";
import { packRows, unpackRows } from "./packing.js";
import { type Floats, floats, type RowRange, type Shape } from "./tensor.js";

export { groupCount, middleCode, storableScale } from "./codecs/codec.js";
export type { Format } from "./codecs/index.js";
export type { IntFormat } from "./codecs/int.js";
export { packedRowBytes, packRows, unpackRows } from "./packing.js";

export interface QuantizedTensor extends Grid<Format> {
  /** Unsigned codes as `packRows` lays them out. */
  readonly codes: Uint8Array;
}

/** The arrays of a tensor. Each has the same length for every row. */
export const QUANTIZED_ARRAYS = ["codes", "scales", "zeroPoints", "offsets", "stored"] as const;

export function levelsOf(format: Format): Levels | undefined {
  return codecOf(format).levels?.(format);
}

export function topCode(format: Format): number {
  return (levelsOf(format)?.values.length ?? 2 ** format.bits) - 1;
}

/** The zero point of a grid that lists none. */
export function usualZeroPoint(format: Format): number {
  return levelsOf(format) ? 0 : middleCode(format.bits);
}

/** The level of each code. */
export function levelTable(format: Format): Float32Array {
  return levelsOf(format)?.values ?? Float32Array.from({ length: 2 ** format.bits }, (_, code) => code);
}

/** The code that is nearest to the usual zero point. */
export function zeroCode(format: Format): number {
  const levels = levelsOf(format);
  return levels ? nearestLevel(levels, 0) : middleCode(format.bits);
}

/** Whether any one weight can be exactly 0, whatever the others in its group are. */
export function holdsZero(format: Format): boolean {
  return !codecOf(format).hasOffsets?.(format) && levelTable(format)[zeroCode(format)] === usualZeroPoint(format);
}

export function quantizedByteLength(format: Format, shape: Shape): number {
  return codecOf(format).byteLength(format, shape);
}

/** @param codes `[out, in]`, one byte each. Where a scale is 0, they must be those of zero. */
export function withCodes(grid: Grid<Format>, codes: Uint8Array): QuantizedTensor {
  const idle = codecOf(grid.format).idleScale?.(grid) ?? 0;
  const scales = grid.scales.map((scale) => scale || idle);
  return { ...grid, scales, codes: packRows(codes, grid.shape, grid.format.bits) };
}

/** A grid that holds every group at zero. */
export function zeroGrid(format: Format, shape: Shape): Grid<Format> {
  const [codec, groups] = [codecOf(format), shape[0] * groupCount(format, shape[1])];
  const storedBytes = codec.storedBytes?.(format, shape[1]);
  return {
    format,
    shape,
    scales: new Float32Array(groups),
    zeroPoints: codec.hasZeroPoints?.(format) ? new Uint8Array(groups).fill(zeroCode(format)) : undefined,
    offsets: codec.hasOffsets?.(format) ? new Float32Array(groups) : undefined,
    stored: storedBytes ? new Uint8Array(shape[0] * storedBytes) : undefined,
    tensorScale: codec.hasTensorScale?.(format) ? 1 : undefined,
  };
}

export function dequantize({ format, shape, codes: packed, scales, zeroPoints, offsets }: QuantizedTensor): Floats {
  const codes = unpackRows(packed, shape, format.bits);
  const [size, levels, usual] = [format.groupSize ?? shape[1], levelTable(format), usualZeroPoint(format)];
  const values = new Float32Array(codes.length);
  for (let group = 0; group < scales.length; group++) {
    const scale = scales[group];
    const zero = zeroPoints ? zeroPoints[group] : usual;
    const [start, end] = [group * size, (group + 1) * size];
    for (let i = start; i < end; i++) values[i] = scale * (levels[codes[i]] - zero);
    if (offsets) for (let i = start; i < end; i++) values[i] += offsets[group];
  }
  return floats(shape, values);
}

type Values = Uint8Array | Float32Array;

/** The tensor with `rows` rows, and with each of its arrays made anew. */
function mapArrays(
  tensor: QuantizedTensor,
  rows: number,
  make: (values: Values, key: (typeof QUANTIZED_ARRAYS)[number]) => Values,
): QuantizedTensor {
  const arrays = QUANTIZED_ARRAYS.flatMap((key) => (tensor[key] ? [[key, make(tensor[key], key)]] : []));
  return { ...tensor, ...Object.fromEntries(arrays), shape: [rows, tensor.shape[1]] };
}

/** A view of some output channels. */
export function quantizedRows(tensor: QuantizedTensor, [start, end]: RowRange): QuantizedTensor {
  return mapArrays(tensor, end - start, (values) => {
    const width = values.length / tensor.shape[0];
    return values.subarray(start * width, end * width);
  });
}

/** Joins the output channels of tensors that share a format, and a tensor scale if it has one. */
export function stackQuantized(pieces: readonly QuantizedTensor[]): QuantizedTensor {
  const [first] = pieces;
  if (pieces.length === 1) return first;
  const rows = pieces.reduce((sum, piece) => sum + piece.shape[0], 0);
  return mapArrays(first, rows, (values, key) => {
    const whole = new (values instanceof Float32Array ? Float32Array : Uint8Array)(
      (values.length / first.shape[0]) * rows,
    );
    let start = 0;
    for (const piece of pieces) {
      whole.set(piece[key] as Values, start);
      start += (piece[key] as Values).length;
    }
    return whole;
  });
}
