/**
 * Optimal Brain Surgeon (Hassibi and Stork, 1992). Removing the inputs g of a layer, while the other weights make up
 * for them as best they can, costs tr(W_g ((H⁻¹)_gg)⁻¹ W_gᵀ). After each removal W and H⁻¹ become those of the smaller
 * layer, so that of two inputs which say the same, only one looks cheap.
 */
import type { Backend } from "../../backends/backend.js";
import { type Cholesky, solveInPlace } from "../../linalg/cholesky.js";
import { addToDiagonal, factorDamped } from "../../linalg/damping.js";
import { multiply } from "../../linalg/multiply.js";
import { takeColumns, takeRows } from "../../tensor/layout.js";
import { type Floats, floats } from "../../tensor/tensor.js";
import { type Chooser, cheapest, inputsOf } from "./chooser.js";

/** The share of the units that goes between two updates. */
const STEP = 0.02;

function dot(a: Float32Array, b: Float32Array): number {
  let sum = 0;
  for (let i = 0; i < a.length; i++) sum += a[i] * b[i];
  return sum;
}

/**
 * @param factor of the damped H
 * @param transposed Wᵀ, `[in, out]`
 */
export async function surgeon(backend: Backend, factor: Cholesky, transposed: Floats): Promise<Chooser> {
  const [size, outputs] = transposed.shape;
  let weights = transposed;
  let inverse = floats([size, size]);
  addToDiagonal(inverse, 1);
  await solveInPlace(backend, factor, inverse);

  /** ((H⁻¹)_gg)⁻¹ times the rows g of each matrix. Undefined if rounding has left that block singular. */
  const divided = async (inputs: number[], matrices: Floats[]): Promise<Floats[] | undefined> => {
    const block = await factorDamped(backend, takeColumns(inverse, inputs, inputs), 0);
    if (!block) return undefined;
    const rows = matrices.map((matrix) => takeRows(matrix, inputs));
    for (const own of rows) await solveInPlace(backend, block.factor, own);
    return rows;
  };
  const costOf = async (unit: number, span: number): Promise<number> => {
    const own = weights.data.subarray(unit * span * outputs, (unit + 1) * span * outputs);
    if (span === 1) return dot(own, own) / Math.abs(inverse.data[unit * size + unit]);
    const solved = await divided(inputsOf([unit], span), [weights]);
    return solved ? dot(own, solved[0].data) : Number.MAX_VALUE;
  };
  const remove = async (inputs: number[]): Promise<void> => {
    const solved = await divided(inputs, [weights, inverse]);
    if (!solved) return;
    const links = takeRows(inverse, inputs);
    weights = await multiply(backend, links, solved[0], { transposeA: true, from: weights });
    inverse = await multiply(backend, links, solved[1], { transposeA: true, from: inverse });
  };

  return async (cut) => {
    const { span, units, count } = cut;
    const removed: number[] = [];
    const costs = new Float64Array(size / span);
    while (removed.length < count) {
      const gone = new Set(removed);
      for (const unit of units) if (!gone.has(unit)) costs[unit] = await costOf(unit, span);
      const step = Math.min(count - removed.length, Math.max(1, Math.round(STEP * units.length)));
      const taken = cheapest(cut, step, (unit) => costs[unit], removed);
      await remove(inputsOf(taken, span));
      removed.push(...taken);
    }
    return removed;
  };
}
