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
import { type Floats, floats, rowsOf } from "../../tensor/tensor.js";
import { type Chooser, cheapest, inputsOf } from "./chooser.js";

/** The share of the units that goes between two updates. */
const STEP = 0.02;

export function dot(a: Float32Array, b: Float32Array): number {
  let sum = 0;
  for (let i = 0; i < a.length; i++) sum += a[i] * b[i];
  return sum;
}

/** One layer while inputs are taken from it. */
export class Surgeon {
  private constructor(
    private readonly backend: Backend,
    private inverse: Floats,
    /** Wᵀ, `[in, out]`, having made up for what was removed. */
    public weights: Floats,
  ) {}

  /** @param factor of the damped H */
  static async open(backend: Backend, factor: Cholesky, transposed: Floats): Promise<Surgeon> {
    const inverse = floats([transposed.shape[0], transposed.shape[0]]);
    addToDiagonal(inverse, 1);
    await solveInPlace(backend, factor, inverse);
    return new Surgeon(backend, inverse, transposed);
  }

  async costOf(inputs: number[]): Promise<number> {
    const { data: own } =
      inputs.length === 1 ? rowsOf(this.weights, [inputs[0], inputs[0] + 1]) : takeRows(this.weights, inputs);
    if (inputs.length === 1)
      return dot(own, own) / Math.abs(this.inverse.data[inputs[0] * (this.inverse.shape[0] + 1)]);
    const solved = await this.divided(inputs, [this.weights]);
    return solved ? dot(own, solved[0].data) : Number.MAX_VALUE;
  }

  async remove(inputs: number[]): Promise<void> {
    const { backend, weights, inverse } = this;
    const solved = await this.divided(inputs, [weights, inverse]);
    if (!solved) return;
    const links = takeRows(inverse, inputs);
    this.weights = await multiply(backend, links, solved[0], { transposeA: true, from: weights });
    this.inverse = await multiply(backend, links, solved[1], { transposeA: true, from: inverse });
  }

  /** ((H⁻¹)_gg)⁻¹ times the rows g of each matrix. Undefined if rounding has left that block singular. */
  private async divided(inputs: number[], matrices: Floats[]): Promise<Floats[] | undefined> {
    const block = await factorDamped(this.backend, takeColumns(this.inverse, inputs, inputs), 0);
    if (!block) return undefined;
    const rows = matrices.map((matrix) => takeRows(matrix, inputs));
    for (const own of rows) await solveInPlace(this.backend, block.factor, own);
    return rows;
  }
}

/** The arguments are those of `Surgeon.open`. */
export async function surgeon(backend: Backend, factor: Cholesky, transposed: Floats): Promise<Chooser> {
  const [size] = transposed.shape;
  const layer = await Surgeon.open(backend, factor, transposed);
  return async (cut) => {
    const { span, units, count } = cut;
    const removed: number[] = [];
    const costs = new Float64Array(size / span);
    while (removed.length < count) {
      const gone = new Set(removed);
      for (const unit of units) if (!gone.has(unit)) costs[unit] = await layer.costOf(inputsOf([unit], span));
      const step = Math.min(count - removed.length, Math.max(1, Math.round(STEP * units.length)));
      const taken = cheapest(cut, step, (unit) => costs[unit], removed);
      await layer.remove(inputsOf(taken, span));
      removed.push(...taken);
    }
    return removed;
  };
}
