/** Quantizing the layers of one site, from its statistics. */
import type { Backend } from "../../backends/backend.js";
import { pivots } from "../../linalg/cholesky.js";
import { addToDiagonal, type DampedFactor, factorDamped } from "../../linalg/damping.js";
import { multiply } from "../../linalg/multiply.js";
import { piecesOf, readFloats, type Weight } from "../../model/weight.js";
import { firstNonFinite } from "../../tensor/float-formats.js";
import { diagonal, submatrix, takeRows, transpose, transposeInto } from "../../tensor/layout.js";
import { type IntFormat, type QuantizedTensor, stackQuantized } from "../../tensor/quantized.js";
import { type Floats, floats, type RowRange } from "../../tensor/tensor.js";
import { refit, type SiteStatistics, selectInputs } from "../refit.js";
import type { Method } from "./config.js";
import { Rounding } from "./gptq.js";
import { fitGrid, roundToNearest, withCodes } from "./grid.js";

/** Output channels are independent, so a large layer is done in pieces of this many weights. */
export const PIECE_WEIGHTS = 1 << 24;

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

/** With no solver, rounds to nearest. */
export async function quantizeLayer(
  backend: Backend,
  weight: Weight,
  format: IntFormat,
  method: Method,
  solver?: Solver,
): Promise<QuantizedTensor> {
  const pieces: QuantizedTensor[] = [];
  for (const rows of piecesOf(weight, PIECE_WEIGHTS)) {
    const values = await readFloats(weight, rows);
    pieces.push(
      solver
        ? await solvePiece(backend, values, rows, format, method, solver)
        : roundToNearest(values, fitGrid(values, format, { search: method.scale_search })),
    );
  }
  return stackQuantized(pieces);
}

async function solvePiece(
  backend: Backend,
  original: Floats,
  rows: RowRange,
  format: IntFormat,
  method: Method,
  solver: Solver,
): Promise<QuantizedTensor> {
  const { hessian, cross, residual, order, places } = solver;
  const { factor, ridge } = solver.rounding;
  const [outputs, inputs] = original.shape;
  let sorted = takeRows(transpose(original), order);
  let wanted = original;
  if (cross) {
    const outputMoments = residual
      ? submatrix(cross, [0, inputs], rows)
      : await multiply(backend, cross, original, { transposeB: true });
    sorted = await refit(backend, hessian, solver.refitting.factor, sorted, outputMoments);
    wanted = transpose(takeRows(sorted, places));
  }

  // A column's pivot is what its error still costs after the columns rounded later have made up for it.
  const costs = pivots(factor);
  const importance = Float32Array.from(places, (place) => costs[place]);
  const grid = fitGrid(wanted, format, { search: method.scale_search, importance, original });
  const groupOf = order.map((column) => Math.floor(column / (format.groupSize ?? inputs)));
  const rounding = new Rounding(backend, sorted, grid, groupOf);
  await rounding.round(factor);
  if (method.sweeps > 0) {
    const damped = floats(hessian.shape, hessian.data.slice());
    addToDiagonal(damped, ridge);
    for (let sweep = 0; sweep < method.sweeps; sweep++) await rounding.sweep(damped);
  }

  const unsorted = new Uint8Array(rounding.codes.length);
  for (const [place, column] of order.entries()) {
    unsorted.set(rounding.codes.subarray(place * outputs, (place + 1) * outputs), column * outputs);
  }
  return withCodes(grid, transposeInto(rounding.codes, unsorted, [inputs, outputs]));
}
