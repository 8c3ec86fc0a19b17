/** Quantizing the layers of one site, from its statistics. */
import type { Backend } from "../../backends/backend.js";
import { pivots } from "../../linalg/cholesky.js";
import { type DampedFactor, factorDamped, withRidge } from "../../linalg/damping.js";
import { multiply } from "../../linalg/multiply.js";
import {
  type Encoding,
  isQuantized,
  piecesOf,
  readFloats,
  type Stored,
  type Weight,
  weightOf,
} from "../../model/weight.js";
import { codecOf } from "../../tensor/codecs/index.js";
import { firstNonFinite, narrow, widen } from "../../tensor/float-formats.js";
import { diagonal, submatrix, takeRows, transpose, transposeInto } from "../../tensor/layout.js";
import { dequantize, type Format, type QuantizedTensor, stackQuantized, withCodes } from "../../tensor/quantized.js";
import { type Floats, type RowRange, rowRanges, rowsOf } from "../../tensor/tensor.js";
import { refit, type SiteStatistics, selectInputs } from "../refit.js";
import type { Method } from "./config.js";
import { Rounding } from "./gptq.js";
import { fitGrid, type GridOptions, peakOf, roundToNearest } from "./grid.js";

/** Output channels are independent, so a large layer is done in pieces of this many weights. */
export const PIECE_WEIGHTS = 1 << 24;

/** So many float32 values stay in the processor's cache. */
const CACHED_WEIGHTS = 1 << 16;

/** A site's statistics with the columns in rising order of diag(H), so that the weightiest are rounded first. */
export interface Solver extends SiteStatistics {
  residual: boolean;
  rounding: DampedFactor;
  refitting: DampedFactor;
  /** The layer's column at each place, and each column's place. */
  order: Int32Array;
  places: Int32Array;
}

/** Undefined when the statistics are of no use. */
export async function prepareSolver(
  backend: Backend,
  statistics: SiteStatistics,
  residual: boolean,
  method: Method,
): Promise<Solver | undefined> {
  if (statistics.cross && firstNonFinite(statistics.cross) >= 0) return undefined;
  const energy = diagonal(statistics.hessian);
  const order = Int32Array.from(energy.keys()).sort((a, b) => energy[a] - energy[b] || b - a);
  const places = new Int32Array(order.length);
  for (const [place, column] of order.entries()) places[column] = place;
  const sorted = selectInputs(statistics, order);
  const rounding = await factorDamped(backend, sorted.hessian, method.damping);
  const refitting = method.refit ? await factorDamped(backend, sorted.hessian, method.refit_damping) : rounding;
  return rounding && refitting && { ...sorted, residual, rounding, refitting, order, places };
}

/** The largest magnitude in these layers, if `format` has a use for it. */
async function sharedPeak(weights: readonly Weight[], format: Format): Promise<number | undefined> {
  if (!codecOf(format).hasTensorScale?.(format)) return undefined;
  let peak = 0;
  for (const weight of weights) {
    for (const rows of piecesOf(weight)) peak = Math.max(peak, peakOf((await readFloats(weight, rows)).data));
  }
  return peak;
}

/** The layers of one site in their new encodings. Servers fuse them, so they share any tensor scale. */
export async function encodeLayers(
  backend: Backend,
  layers: readonly { weight: Weight; encoding: Encoding }[],
  method: Method,
  solver?: Solver,
): Promise<Weight[]> {
  const results: Weight[] = [];
  let peak: number | undefined;
  for (const { weight, encoding } of layers) {
    if (encoding.kind === "float") {
      const read: Weight["read"] = async (rows) => narrow(await readFloats(weight, rows), encoding.dtype);
      results.push({ shape: weight.shape, encoding, read });
      continue;
    }
    peak ??= await sharedPeak(
      layers.map((layer) => layer.weight),
      encoding,
    );
    results.push(weightOf(await quantizeLayer(backend, weight, encoding, method, solver, peak)));
  }
  return results;
}

/** With no solver, rounds to nearest. Layers that are given one `peak` get one tensor scale. */
export async function quantizeLayer(
  backend: Backend,
  weight: Weight,
  format: Format,
  method: Method,
  solver?: Solver,
  peak?: number,
): Promise<QuantizedTensor> {
  const fitting = { search: method.scale_search, peak: peak ?? (await sharedPeak([weight], format)) };
  const [outputs, inputs] = weight.shape;
  const together = codecOf(format).block?.(format).outputs ?? 1;
  const pieces: QuantizedTensor[] = [];
  const rowsFor = (weights: number): number => together * Math.ceil(weights / inputs / together);
  for (const rows of rowRanges(outputs, rowsFor(PIECE_WEIGHTS))) {
    if (solver)
      pieces.push(await solvePiece(backend, await readFloats(weight, rows), rows, format, method, solver, fitting));
    else pieces.push(...roundPiece(await weight.read(rows), rowsFor(CACHED_WEIGHTS), format, fitting));
  }
  return stackQuantized(pieces);
}

/** To nearest, `count` rows at a time. */
function roundPiece(stored: Stored, count: number, format: Format, fitting: GridOptions): QuantizedTensor[] {
  const tensor = isQuantized(stored) ? dequantize(stored) : stored;
  const room = new Float32Array(Math.min(count * tensor.shape[1], tensor.data.length));
  return rowRanges(tensor.shape[0], count).map((rows) => {
    const values = widen(rowsOf(tensor, rows), room);
    return roundToNearest(values, fitGrid(values, format, fitting));
  });
}

async function solvePiece(
  backend: Backend,
  original: Floats,
  rows: RowRange,
  format: Format,
  method: Method,
  solver: Solver,
  fitting: GridOptions,
): Promise<QuantizedTensor> {
  const { hessian, cross, residual, order, places } = solver;
  const { factor, ridge } = solver.rounding;
  const [outputs, inputs] = original.shape;
  let sorted = takeRows(transpose(original), order);
  const pattern = method.keep_zeros ? sorted : undefined;
  let wanted = original;
  if (cross) {
    const outputMoments = residual
      ? submatrix(cross, [0, inputs], rows)
      : await multiply(backend, cross, original, { transposeB: true });
    sorted = await refit(backend, hessian, solver.refitting.factor, sorted, outputMoments);
    wanted = transpose(takeRows(sorted, places));
    if (pattern) for (let i = 0; i < wanted.data.length; i++) if (original.data[i] === 0) wanted.data[i] = 0;
  }

  // A column's pivot is what its error still costs after the columns rounded later have made up for it.
  const costs = pivots(factor);
  const importance = Float32Array.from(places, (place) => costs[place]);
  const grid = fitGrid(wanted, format, { ...fitting, importance, original });
  const groupOf = order.map((column) => Math.floor(column / (format.groupSize ?? inputs)));
  const rounding = new Rounding(backend, sorted, grid, groupOf, pattern);
  await rounding.round(factor);
  await withRidge(hessian, ridge, async () => {
    for (let sweep = 0; sweep < method.sweeps; sweep++) await rounding.sweep(hessian);
  });

  const unsorted = new Uint8Array(rounding.codes.length);
  for (const [place, column] of order.entries()) {
    unsorted.set(rounding.codes.subarray(place * outputs, (place + 1) * outputs), column * outputs);
  }
  return withCodes(grid, transposeInto(rounding.codes, unsorted, [inputs, outputs]));
}
