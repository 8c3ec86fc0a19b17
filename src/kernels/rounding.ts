/** The loops of quantization that touch every weight, in WASM SIMD. */

import { kernels, scratchArrays } from "../core/wasm.js";
import type { Ranges } from "../tensor/codecs/codec.js";
import type { Levels } from "../tensor/levels.js";
import { bytesOf, type Floats, type RowRange, rowRanges } from "../tensor/tensor.js";

/** How many values go into the kernels' memory at a time, so that they stay in the cache. */
const TILE = 1 << 15;

/** Copies `count` runs of `length` values from every `from`-th place to every `to`-th. */
function copyRuns<T extends Float32Array | Uint8Array>(
  target: T,
  to: number,
  source: T,
  from: number,
  count: number,
  length: number,
): void {
  if (to === length && from === length) target.set(source.subarray(0, count * length));
  else for (let run = 0; run < count; run++) target.set(source.subarray(run * from, run * from + length), run * to);
}

/** Codes from 0 to `topCode`, each its own level unless there are `levels`. */
export interface CodeSet {
  topCode: number;
  levels?: Levels;
}

/** Scratch arrays of these lengths, and the addresses of all that a kernel reads: the tables of levels, then those. */
function layOut(lengths: readonly number[], { levels }: CodeSet): { arrays: Float32Array[]; places: number[] } {
  const all = scratchArrays([(levels?.nearest.length ?? 0) / 4, levels?.values.length ?? 0, ...lengths]);
  const [nearest, values, ...arrays] = all;
  if (levels) {
    new Uint8Array(nearest.buffer, nearest.byteOffset).set(levels.nearest);
    values.set(levels.values);
  }
  return { arrays, places: all.map(({ byteOffset }) => byteOffset) };
}

/** Hands `use` the groups of `values` a tile at a time, each padded with zeros to a whole number of vectors. */
function inTiles(
  values: Float32Array,
  size: number,
  codeSet: CodeSet,
  use: (tile: { range: RowRange; padded: number; arrays: Float32Array[]; places: number[] }) => void,
): void {
  const padded = 4 * Math.ceil(size / 4);
  for (const range of rowRanges(values.length / size, Math.ceil(TILE / padded))) {
    const count = range[1] - range[0];
    const { arrays, places } = layOut([count * padded, count, count, (count * padded) / 4], codeSet);
    if (padded > size) arrays[0].fill(0);
    copyRuns(arrays[0], padded, values.subarray(range[0] * size), size, count, size);
    use({ range, padded, arrays: arrays.slice(1), places });
  }
}

/** The least and the greatest of 0 and each run of `size` values. */
export function groupRanges(values: Float32Array, size: number): Ranges {
  const [lows, highs] = [0, 1].map(() => new Float32Array(values.length / size));
  inTiles(values, size, { topCode: 0 }, ({ range: [first, end], padded, arrays, places }) => {
    kernels().findRanges(...places.slice(2, 5), end - first, padded);
    lows.set(arrays[0], first);
    highs.set(arrays[1], first);
  });
  return { lows, highs };
}

/** The code nearest to value ÷ scale + zero, with a scale and a zero for each group. A scale of 0 gives the zero's. */
export function roundGroups(
  values: Float32Array,
  scales: Float32Array,
  zeros: Float32Array,
  codeSet: CodeSet,
): Uint8Array {
  const [size, codes] = [values.length / scales.length, new Uint8Array(values.length)];
  inTiles(values, size, codeSet, ({ range: [first, end], padded, arrays, places }) => {
    arrays[0].set(scales.subarray(first, end));
    arrays[1].set(zeros.subarray(first, end));
    kernels().roundGroups(...places, end - first, padded, codeSet.topCode, codeSet.levels ? 1 : 0);
    copyRuns(codes.subarray(first * size), size, bytesOf({ data: arrays[2] }), padded, end - first, size);
  });
  return codes;
}

export interface ScaleChoices {
  /** `[rows × groups, choices]` */
  scales: Float32Array;
  offsets?: Float32Array;
  /** `[rows × groups]` */
  zeroPoints: Uint8Array;
  /** What an error costs in each column. */
  importance: Float32Array;
}

/** For each group of `weights` (`[rows, in]`) and each of its scales: Σ importance × (rounding error)². */
export function scoreScales(
  weights: Floats,
  { scales, offsets, zeroPoints, importance }: ScaleChoices,
  codeSet: CodeSet,
): Float32Array {
  const [rows, columns] = weights.shape;
  const [groups, choices] = [zeroPoints.length / rows, scales.length / zeroPoints.length];
  const size = columns / groups;
  const padded = 4 * Math.ceil(size / 4);
  const result = new Float32Array(scales.length);
  for (const [first, end] of rowRanges(rows, Math.ceil(TILE / columns))) {
    const [start, count] = [first * groups, (end - first) * groups];
    const lengths = [count * padded, groups * padded, count * choices, count * choices, count, count * choices];
    const { arrays, places } = layOut(lengths, codeSet);
    const [values, costs, candidates, shifts, zeros, errors] = arrays;
    if (padded > size) for (const array of [values, costs]) array.fill(0);
    copyRuns(values, padded, weights.data.subarray(first * columns), size, count, size);
    copyRuns(costs, padded, importance, size, groups, size);
    candidates.set(scales.subarray(start * choices, (start + count) * choices));
    if (offsets) shifts.set(offsets.subarray(start * choices, (start + count) * choices));
    else shifts.fill(0);
    zeros.set(zeroPoints.subarray(start, start + count));
    kernels().scoreScales(...places, count, padded, groups, choices, codeSet.topCode, codeSet.levels ? 1 : 0);
    result.set(errors, start * choices);
  }
  return result;
}

/** A few columns of a layer, transposed: matrices are `[size, out]`, and lists have one `[out]` array per column. */
export interface Columns extends CodeSet {
  weights: Float32Array;
  /** A scale of 0 gives the zero point's code. */
  scales: readonly Float32Array[];
  zeroPoints: readonly Float32Array[];
  /** The weights less their rounded values, or 0 where there are none yet. Updated. */
  errors: Float32Array;
  /** Written. */
  codes: Uint8Array;
}

/**
 * Rounds the columns one by one, last first. Column j first moves by its pull over `coupling[j, j]`, where the pull is
 * its row of `pulls` plus, for each later column k, `coupling[j, k]` times the change in k's error.
 */
export function roundColumns(columns: Columns, coupling: Floats, pulls: Floats): void {
  const [size, outputs] = pulls.shape;
  // An odd number of cache lines, so that a column's values do not all fall into the same cache set.
  const width = 16 * (Math.min(Math.ceil(outputs / 16), Math.floor(TILE / size / 16)) | 1);
  const lengths = [...new Array(5).fill(size * width), (size * width) / 4, size * size, size * 16, size];
  const { arrays, places } = layOut(lengths, columns);
  const [weights, scales, zeroPoints, pull, errors, codeWords, matrix] = arrays;
  const codes = new Uint8Array(codeWords.buffer, codeWords.byteOffset, size * width);
  matrix.set(coupling.data);
  for (const [first, end] of rowRanges(outputs, width)) {
    const length = end - first;
    // Lanes past the last output are computed too, and are slow if what was left there is denormal.
    if (length < width) for (const array of arrays.slice(0, 5)) array.fill(0);
    copyRuns(weights, width, columns.weights.subarray(first), outputs, size, length);
    copyRuns(errors, width, columns.errors.subarray(first), outputs, size, length);
    copyRuns(pull, width, pulls.data.subarray(first), outputs, size, length);
    for (let j = 0; j < size; j++) {
      scales.set(columns.scales[j].subarray(first, end), j * width);
      zeroPoints.set(columns.zeroPoints[j].subarray(first, end), j * width);
    }
    kernels().roundColumns(...places, size, width, columns.topCode, columns.levels ? 1 : 0);
    copyRuns(columns.errors.subarray(first), outputs, errors, width, size, length);
    copyRuns(columns.codes.subarray(first), outputs, codes, width, size, length);
  }
}
