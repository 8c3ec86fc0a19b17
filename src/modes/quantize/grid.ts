/** Choosing the scales and zero points, which are fixed before any weight is rounded. */
import { roundTo } from "../../tensor/float-formats.js";
import { groupCount, type IntFormat, middleCode, packRows, type QuantizedTensor } from "../../tensor/quantized.js";
import type { FloatDType, Floats, Shape } from "../../tensor/tensor.js";

/** The values that each group can take: scale × (code − zero point). Both arrays are `[out, groups]`. */
export interface Grid {
  readonly format: IntFormat;
  readonly shape: Shape;
  /** 0 holds a group at zero. */
  readonly scales: Float32Array;
  readonly zeroPoints: Uint8Array;
}

export interface GridOptions {
  /** Tries narrower ranges too, and keeps the one with the least squared error. */
  search: boolean;
  /** What an error costs in each column, for the search. */
  importance?: Float32Array;
  /** The weights before they were refitted. A group that was all zeros there stays so. */
  original?: Floats;
}

/** No stored scale is smaller, so none is 0. */
const SMALLEST_SCALE: Record<FloatDType, number> = { float32: 2 ** -120, bfloat16: 2 ** -120, float16: 2 ** -24 };

/** The nearest code to `steps`, which counts from code 0. */
export function nearestCode(steps: number, top: number): number {
  return steps <= 0 ? 0 : steps >= top ? top : (steps + 0.5) | 0;
}

/** Shares of a group's full range. Long groups have further outliers, and gain from clipping more. */
function rangeShares(groupSize: number, bits: number): number[] {
  const [first, step] = bits > 4 ? [0.9, 0.01] : groupSize > 128 ? [0.4, 0.04] : [0.7, 0.025];
  return Array.from({ length: Math.round((1.05 - first) / step) + 1 }, (_, i) => first + i * step);
}

function roundingError(
  values: Float32Array,
  importance: Float32Array,
  scale: number,
  zero: number,
  top: number,
): number {
  const inverse = 1 / scale;
  let error = 0;
  for (let i = 0; i < values.length; i++) {
    const steps = values[i] * inverse + zero;
    const miss = steps - nearestCode(steps, top);
    error += importance[i] * miss * miss;
  }
  return error * scale * scale;
}

/** @param weights `[out, in]` */
export function fitGrid(weights: Floats, format: IntFormat, { search, importance, original }: GridOptions): Grid {
  const [rows, columns] = weights.shape;
  const groups = groupCount(format, columns);
  const size = columns / groups;
  const [middle, top] = [middleCode(format.bits), 2 ** format.bits - 1];
  const shares = search ? rangeShares(size, format.bits) : [];
  const costs = importance ?? new Float32Array(columns).fill(1);
  const costsByGroup = Array.from({ length: groups }, (_, group) => costs.subarray(group * size, (group + 1) * size));
  const smallest = SMALLEST_SCALE[format.scaleDType];
  const storable = (scale: number): number =>
    Math.abs(scale) < smallest ? Math.sign(scale) * smallest : roundTo(format.scaleDType, scale);

  const scales = new Float32Array(rows * groups);
  const zeroPoints = new Uint8Array(rows * groups).fill(middle);
  for (let group = 0; group < scales.length; group++) {
    const values = weights.data.subarray(group * size, (group + 1) * size);
    let [low, high] = [0, 0];
    for (let i = 0; i < size; i++) {
      if (values[i] < low) low = values[i];
      if (values[i] > high) high = values[i];
    }
    if (low === high || (original && allZero(original.data, group * size, size))) continue;

    // A symmetric range has one more code below zero than above, so the scale's sign puts the largest weight there.
    const full = format.symmetric ? (high > -low ? high : low) / -middle : (high - low) / top;
    const zero = format.symmetric ? middle : nearestCode(-low / full, top);
    let best = storable(full);
    let least = Number.POSITIVE_INFINITY;
    for (const share of shares) {
      const scale = storable(full * share);
      const error = roundingError(values, costsByGroup[group % groups], scale, zero, top);
      if (error < least) [best, least] = [scale, error];
    }
    scales[group] = best;
    zeroPoints[group] = zero;
  }
  return { format, shape: weights.shape, scales, zeroPoints };
}

function allZero(values: Float32Array, start: number, count: number): boolean {
  for (let i = start; i < start + count; i++) if (values[i] !== 0) return false;
  return true;
}

/** @param codes `[out, in]`, one byte each */
export function withCodes({ format, shape, scales, zeroPoints }: Grid, codes: Uint8Array): QuantizedTensor {
  return {
    format,
    shape,
    codes: packRows(codes, shape, format.bits),
    // Runtimes divide by scales. A group that is held at zero has only zero codes, so any scale will do.
    scales: scales.map((scale) => scale || 1),
    zeroPoints: format.symmetric ? undefined : zeroPoints,
  };
}

/** Rounds each weight to its nearest value on the grid. */
export function roundToNearest({ data }: Floats, grid: Grid): QuantizedTensor {
  const { scales, zeroPoints } = grid;
  const [size, top] = [data.length / scales.length, 2 ** grid.format.bits - 1];
  const codes = new Uint8Array(data.length);
  for (let group = 0; group < scales.length; group++) {
    const [inverse, zero] = [scales[group] === 0 ? 0 : 1 / scales[group], zeroPoints[group]];
    for (let i = group * size, end = i + size; i < end; i++) codes[i] = nearestCode(data[i] * inverse + zero, top);
  }
  return withCodes(grid, codes);
}
