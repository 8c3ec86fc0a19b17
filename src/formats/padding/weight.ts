/** Weights that are spread out over a larger shape, with zeros between. Nothing is read until a writer asks. */
import { UnsupportedError } from "../../core/errors.js";
import { describeEncoding, type Encoding, isQuantized, type Stored, type Weight } from "../../model/weight.js";
import { codecOf } from "../../tensor/codecs/index.js";
import {
  type Format,
  type QuantizedTensor,
  unpackRows,
  withCodes,
  zeroCode,
  zeroGrid,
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

/** Whether each run of `size` indices is copied whole and in order, or is all zeros. A run may end in zeros. */
function keepsBlocks(sources: Sources, size: number): boolean {
  return sources.every((source, i) => {
    const first = sources[i - (i % size)];
    return source === ZERO || (first % size === 0 && source === first + (i % size));
  });
}

function spreadCodes(format: Format, rows: Sources, columns: Sources, from?: QuantizedTensor): QuantizedTensor {
  const groups = groupSources(columns, format.groupSize);
  if (!groups) throw new TypeError("The padding does not keep the weight's groups");
  const grid = zeroGrid(format, [rows.length, columns.length]);
  const codes = new Uint8Array(rows.length * columns.length).fill(zeroCode(format));
  if (!from) return withCodes(grid, codes);

  const widthOf = (values: Values): number => values.length / from.shape[0];
  for (const key of ["scales", "zeroPoints", "offsets"] as const) {
    const [target, source] = [grid[key], from[key]];
    if (target && source) copy(target, source, widthOf(source), rows, groups);
  }
  if (grid.stored && from.stored) {
    const block = codecOf(format).block?.(format).inputs ?? format.groupSize ?? from.shape[1];
    const bytes = (widthOf(from.stored) * block) / from.shape[1];
    const places = (groupSources(columns, format.groupSize && block) ?? []).flatMap((source) =>
      Array.from({ length: bytes }, (_, i) => (source === ZERO ? ZERO : source * bytes + i)),
    );
    copy(grid.stored, from.stored, widthOf(from.stored), rows, places);
  }
  const size = columns.length / groups.length;
  for (const [group, zero] of grid.zeroPoints?.entries() ?? []) codes.fill(zero, group * size, (group + 1) * size);
  copy(codes, unpackRows(from.codes, from.shape, format.bits), from.shape[1], rows, columns);
  return withCodes({ ...grid, tensorScale: from.tensorScale }, codes);
}

function requireWholeBlocks(format: Format, rows: Sources, columns: Sources): void {
  const { inputs = 1, outputs = 1 } = codecOf(format).block?.(format) ?? {};
  if (keepsBlocks(rows, outputs) && keepsBlocks(columns, inputs) && columns.length % inputs === 0) return;
  throw new UnsupportedError(
    `Padding with zeros would split the blocks of ${describeEncoding(format)}. ` +
      "Leave stock_architecture out, or choose a scheme with smaller blocks.",
  );
}

function spread(encoding: Encoding, rows: Sources, columns: Sources | undefined, from?: Stored): Stored {
  if (encoding.kind !== "float") {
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
  if (encoding.kind !== "float") requireWholeBlocks(encoding, rows, columns ?? []);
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
