/** Choosing the scales and zero points, which are fixed before any weight is rounded. */
import { scoreScales } from "../../kernels/rounding.js";
import {
  groupCount,
  type IntFormat,
  middleCode,
  packRows,
  type QuantizedTensor,
  storableScale,
} from "../../tensor/quantized.js";
import type { Floats, Shape } from "../../tensor/tensor.js";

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

/** The nearest code to `steps`, which counts from code 0. */
function nearestCode(steps: number, top: number): number {
  return steps <= 0 ? 0 : steps >= top ? top : (steps + 0.5) | 0;
}

/** Shares of a group's full range. Long groups have further outliers, and gain from clipping more. */
function rangeShares(groupSize: number, bits: number): number[] {
  const [first, step] = bits > 4 ? [0.9, 0.01] : groupSize > 128 ? [0.4, 0.04] : [0.7, 0.025];
  return Array.from({ length: Math.round((1.05 - first) / step) + 1 }, (_, i) => first + i * step);
}

/** @param weights `[out, in]` */
export function fitGrid(weights: Floats, format: IntFormat, { search, importance, original }: GridOptions): Grid {
  const [rows, columns] = weights.shape;
  const size = format.groupSize ?? columns;
  const [middle, topCode] = [middleCode(format.bits), 2 ** format.bits - 1];
  const shares = search ? rangeShares(size, format.bits) : [1];
  const zeroPoints = new Uint8Array(rows * groupCount(format, columns)).fill(middle);
  const choices = new Float32Array(zeroPoints.length * shares.length);

  const { data } = weights;
  for (let group = 0; group < zeroPoints.length; group++) {
    let low = 0;
    let high = 0;
    for (let i = group * size, end = i + size; i < end; i++) {
      if (data[i] < low) low = data[i];
      if (data[i] > high) high = data[i];
    }
    if (low === high || (original && allZero(original.data, group * size, size))) continue;
    // A symmetric range has one more code below zero than above, so the scale's sign puts the largest weight there.
    const full = format.symmetric ? (high > -low ? high : low) / -middle : (high - low) / topCode;
    if (!format.symmetric) zeroPoints[group] = nearestCode(-low / full, topCode);
    for (let choice = 0; choice < shares.length; choice++) {
      choices[group * shares.length + choice] = storableScale(format, full * shares[choice]);
    }
  }
  if (!search) return { format, shape: weights.shape, scales: choices, zeroPoints };

  const costs = importance ?? new Float32Array(columns).fill(1);
  const errors = scoreScales(weights, { scales: choices, zeroPoints, importance: costs, topCode });
  return { format, shape: weights.shape, scales: bestScales(choices, errors, shares.length), zeroPoints };
}

/** @param errors in steps of each choice's own scale */
function bestScales(choices: Float32Array, errors: Float32Array, perGroup: number): Float32Array {
  const scales = new Float32Array(choices.length / perGroup);
  for (let group = 0; group < scales.length; group++) {
    let best = group * perGroup;
    for (let i = best + 1; i < (group + 1) * perGroup; i++) {
      if (errors[i] * choices[i] * choices[i] < errors[best] * choices[best] * choices[best]) best = i;
    }
    scales[group] = choices[best];
  }
  return scales;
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
