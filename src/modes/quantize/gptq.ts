/**
 * GPTQ (arXiv 2210.17323), in the equivalent form of Babai's nearest plane, which needs no inverse of H.
 *
 * A row's loss is eᵀHe = ‖Re‖², with e its rounding error and H = RᵀR. Term j of Re holds only columns j and later, so
 * going from the last column to the first, each can be rounded to cancel what the later ones left in its term.
 * Matrices here are transposed (`[in, out]`), so that a range of columns is contiguous.
 */
import type { Backend } from "../../backends/backend.js";
import { type Cholesky, halves, LEAF_SIZE } from "../../linalg/cholesky.js";
import { multiply } from "../../linalg/multiply.js";
import { submatrix } from "../../tensor/layout.js";
import { type Floats, floats, rowRanges, rowsOf } from "../../tensor/tensor.js";
import { type Grid, nearestCode } from "./grid.js";

/** One layer while it is being rounded. */
export class Rounding {
  /** `[in, out]` */
  readonly codes: Uint8Array;
  /** The weights less their rounded values; 0 where not yet rounded. */
  private readonly errors: Floats;

  /** @param groupOf the grid's group for each row of `weights` */
  constructor(
    private readonly backend: Backend,
    private readonly weights: Floats,
    private readonly grid: Grid,
    private readonly groupOf: Int32Array,
  ) {
    this.codes = new Uint8Array(weights.data.length);
    this.errors = floats(weights.shape);
  }

  /** The GPTQ pass. `pending` is what the columns after this range add to its terms of Re. */
  async round(factor: Cholesky, start = 0, pending = floats(this.weights.shape)): Promise<void> {
    if (factor.kind === "leaf") return this.roundColumns(start, factor.upper, pending);
    const [top, bottom] = halves(factor, pending);
    const middle = start + factor.top.size;
    await this.round(factor.bottom, middle, bottom);
    const errors = rowsOf(this.errors, [middle, start + factor.size]);
    await this.round(factor.top, start, await multiply(this.backend, factor.corner, errors, { plus: top }));
  }

  /** Rounds each column again with all others fixed: coordinate descent on the same loss, which cannot raise it. */
  async sweep(hessian: Floats): Promise<void> {
    for (const range of rowRanges(hessian.shape[0], LEAF_SIZE).reverse()) {
      const slope = await multiply(this.backend, rowsOf(hessian, range), this.errors);
      this.roundColumns(range[0], submatrix(hessian, range, range), slope);
    }
  }

  /**
   * The sequential core of both passes, for a few columns from `start`, last first. Column j moves by its `pull` over
   * `coupling[j, j]` and is rounded; the change in its error then adds `coupling[i, j]` times itself to the pull of i.
   */
  private roundColumns(start: number, coupling: Floats, pulls: Floats): void {
    const { codes, groupOf } = this;
    const { scales, zeroPoints, format } = this.grid;
    const [weights, errors, matrix, initial] = [this.weights.data, this.errors.data, coupling.data, pulls.data];
    const [size, outputs] = pulls.shape;
    const [groups, top] = [scales.length / outputs, 2 ** format.bits - 1];
    const pull = new Float64Array(size);
    const reach = Float64Array.from({ length: size }, (_, j) => 1 / matrix[j * size + j]);
    for (let output = 0; output < outputs; output++) {
      for (let j = 0; j < size; j++) pull[j] = initial[j * outputs + output];
      for (let j = size - 1; j >= 0; j--) {
        const at = (start + j) * outputs + output;
        const group = output * groups + groupOf[start + j];
        const scale = scales[group];
        const zero = zeroPoints[group];
        const before = errors[at];
        const target = weights[at] - before + pull[j] * reach[j];
        const code = scale === 0 ? zero : nearestCode(target / scale + zero, top);
        const error = Math.fround(weights[at] - scale * (code - zero));
        codes[at] = code;
        if (error === before) continue;
        errors[at] = error;
        for (let i = 0; i < j; i++) pull[i] += matrix[i * size + j] * (error - before);
      }
    }
  }
}
