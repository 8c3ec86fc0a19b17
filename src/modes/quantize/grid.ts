/** Choosing the grid, which is fixed before any weight is rounded. */
import { type CodeSet, groupRanges, roundGroups, scoreScales } from "../../kernels/rounding.js";
import type { Candidates, Grid as GridOf } from "../../tensor/codecs/codec.js";
import { codecOf } from "../../tensor/codecs/index.js";
import {
  type Format,
  groupCount,
  levelsOf,
  type QuantizedTensor,
  topCode,
  usualZeroPoint,
  withCodes,
} from "../../tensor/quantized.js";
import { type Floats, floats } from "../../tensor/tensor.js";

export type Grid = GridOf<Format>;

export interface GridOptions {
  /** Tries other ranges too, and keeps the one with the least squared error. */
  search: boolean;
  /** What an error costs in each column, for the search. */
  importance?: Float32Array;
  /** The weights before they were refitted. A group that was all zeros there stays so. */
  original?: Floats;
  /** The largest magnitude among all the weights that share a tensor scale, if those are more than these. */
  peak?: number;
}

export function codeSetOf(format: Format): CodeSet {
  return { topCode: topCode(format), levels: levelsOf(format) };
}

/** The zero point of each group, whether the grid lists them or not. */
export function zeroPointsOf({ format, scales, zeroPoints }: Grid): Float32Array {
  return zeroPoints ? new Float32Array(zeroPoints) : new Float32Array(scales.length).fill(usualZeroPoint(format));
}

export function peakOf(values: Float32Array): number {
  let peak = 0;
  for (let i = 0; i < values.length; i++) if (Math.abs(values[i]) > peak) peak = Math.abs(values[i]);
  return peak;
}

/** @param weights `[out, in]` */
export function fitGrid(weights: Floats, format: Format, { search, importance, original, peak }: GridOptions): Grid {
  const codec = codecOf(format);
  const size = format.groupSize ?? weights.shape[1];
  const values = original ? withZeroGroups(weights, original, size) : weights;
  const costs = importance ?? new Float32Array(weights.shape[1]).fill(1);
  return codec.fit(values, format, {
    search,
    importance: costs,
    peak: codec.hasTensorScale?.(format) ? (peak ?? peakOf(values.data)) : Number.NaN,
    best: (candidates) => bestChoices(values, format, candidates, costs),
    ranges: () => groupRanges(values.data, size),
  });
}

function withZeroGroups(weights: Floats, { data: original }: Floats, size: number): Floats {
  let result = weights;
  for (let start = 0; start < original.length; start += size) {
    let i = start;
    while (i < start + size && original[i] === 0) i++;
    if (i < start + size) continue;
    if (result === weights) result = floats(weights.shape, weights.data.slice());
    result.data.fill(0, start, i);
  }
  return result;
}

function bestChoices(weights: Floats, format: Format, candidates: Candidates, importance: Float32Array): Int32Array {
  const groups = weights.shape[0] * groupCount(format, weights.shape[1]);
  const zeroPoints = candidates.zeroPoints ?? new Uint8Array(groups).fill(usualZeroPoint(format));
  const errors = scoreScales(weights, { ...candidates, zeroPoints, importance }, codeSetOf(format));
  const [best, choices] = [new Int32Array(groups), errors.length / groups];
  for (let group = 0; group < groups; group++) {
    let pick = group * choices;
    for (let i = pick + 1; i < (group + 1) * choices; i++) if (errors[i] < errors[pick]) pick = i;
    best[group] = pick;
  }
  return best;
}

/** Rounds each weight to its nearest value on the grid. */
export function roundToNearest({ data }: Floats, grid: Grid): QuantizedTensor {
  const [{ scales, offsets }, zeros] = [grid, zeroPointsOf(grid)];
  if (offsets) for (let i = 0; i < zeros.length; i++) if (scales[i] !== 0) zeros[i] -= offsets[i] / scales[i];
  return withCodes(grid, roundGroups(data, scales, zeros, codeSetOf(grid.format)));
}
