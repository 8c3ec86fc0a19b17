/** Weights that are spread out over a larger shape, with zeros between. Nothing is read until a writer asks. */
import { type Encoding, isQuantized, type Stored, type Weight } from "../../model/weight.js";
import {
  groupCount,
  type IntFormat,
  middleCode,
  packRows,
  type QuantizedTensor,
  unpackRows,
} from "../../tensor/quantized.js";
import { byteLength, fromBytes, type RowRange, type Shape } from "../../tensor/tensor.js";

/** For each index on an axis of the result, the index that it is copied from, or ZERO. */
export type Sources = readonly number[];
export const ZERO = -1;

/** The first `count` indices stay, and zeros follow up to `size`. */
export function extended(count: number, size: number): Sources {
  return Array.from({ length: size }, (_, index) => (index < count ? index : ZERO));
}

/** The group whose scale each new group takes. Undefined when a group would be cut short or would need two scales. */
export function groupSources(columns: Sources, groupSize: number | null): Sources | undefined {
  if (groupSize === null) return [0];
  if (columns.length % groupSize !== 0) return undefined;
  const groups = new Array<number>(columns.length / groupSize).fill(ZERO);
  for (const [column, source] of columns.entries()) {
    if (source === ZERO) continue;
    const [to, from] = [Math.floor(column / groupSize), Math.floor(source / groupSize)];
    if (groups[to] !== ZERO && groups[to] !== from) return undefined;
    groups[to] = from;
  }
  return groups;
}

type Values = Float32Array | Uint16Array | Uint8Array;

/** Copies from a matrix of that `width`, and leaves the rest of `target` as it is. */
function copy<T extends Values>(target: T, source: Values, width: number, rows: Sources, columns: Sources): T {
  for (const [i, row] of rows.entries()) {
    if (row === ZERO) continue;
    for (let j = 0; j < columns.length; j++) {
      if (columns[j] !== ZERO) target[i * columns.length + j] = source[row * width + columns[j]];
    }
  }
  return target;
}

function spreadCodes(format: IntFormat, rows: Sources, columns: Sources, from?: QuantizedTensor): QuantizedTensor {
  const groups = groupSources(columns, format.groupSize);
  if (!groups) throw new TypeError("The padding does not keep the weight's groups");
  const shape = [rows.length, columns.length];
  // Zero is the code at the zero point, under any scale; a scale of 0 would make some readers divide by it.
  const scales = new Float32Array(rows.length * groups.length).fill(1);
  const zeroPoints = new Uint8Array(scales.length).fill(middleCode(format.bits));
  const codes = new Uint8Array(rows.length * columns.length);
  const oldGroups = from ? groupCount(format, from.shape[1]) : 0;
  if (from) copy(scales, from.scales, oldGroups, rows, groups);
  if (from?.zeroPoints) copy(zeroPoints, from.zeroPoints, oldGroups, rows, groups);
  const size = columns.length / groups.length;
  for (const [group, zero] of zeroPoints.entries()) codes.fill(zero, group * size, (group + 1) * size);
  if (from) copy(codes, unpackRows(from.codes, from.shape, format.bits), from.shape[1], rows, columns);
  const packed = packRows(codes, shape, format.bits);
  return { format, shape, codes: packed, scales, zeroPoints: format.symmetric ? undefined : zeroPoints };
}

function spread(encoding: Encoding, rows: Sources, columns: Sources | undefined, from?: Stored): Stored {
  if (encoding.kind === "int") {
    return spreadCodes(encoding, rows, columns ?? [], from && isQuantized(from) ? from : undefined);
  }
  const { dtype } = encoding;
  const shape = columns ? [rows.length, columns.length] : [rows.length];
  const result = fromBytes(dtype, shape, new Uint8Array(byteLength({ dtype, shape })));
  if (from && !isQuantized(from)) copy(result.data, from.data, from.shape[1] ?? 1, rows, columns ?? [0]);
  return result;
}

/** A vector has no `columns`. Those of a quantized weight must keep its groups. */
export function spreadWeight(weight: Weight, rows: Sources, columns?: Sources): Weight {
  const { encoding } = weight;
  const read = async ([start, end]: RowRange = [0, rows.length]): Promise<Stored> => {
    const wanted = rows.slice(start, end);
    const real = wanted.filter((row) => row !== ZERO).sort((a, b) => a - b);
    if (real.length === 0) return spread(encoding, wanted, columns);
    const from = await weight.read([real[0], real[real.length - 1] + 1]);
    const shifted = wanted.map((row) => (row === ZERO ? ZERO : row - real[0]));
    return spread(encoding, shifted, columns, from);
  };
  return { shape: columns ? [rows.length, columns.length] : [rows.length], encoding, read };
}

export function zeroWeight(shape: Shape, encoding: Encoding): Weight {
  const columns = shape.length > 1 ? extended(0, shape[1]) : undefined;
  const read = async ([start, end]: RowRange = [0, shape[0]]): Promise<Stored> =>
    spread(encoding, extended(0, end - start), columns);
  return { shape, encoding, read };
}
