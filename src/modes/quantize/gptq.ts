/**
 * GPTQ (arXiv 2210.17323), in the equivalent form of Babai's nearest plane, which needs no inverse of H.
 *
 * A row's loss is eᵀHe = ‖Re‖², with e its rounding error and H = RᵀR. Term j of Re holds only columns j and later, so
 * going from the last column to the first, each can be rounded to cancel what the later ones left in its term.
 * Matrices here are transposed (`[in, out]`), so that a range of columns is contiguous.
 */
import type { Backend } from "../../backends/backend.js";
import { roundColumns } from "../../kernels/rounding.js";
import { type Cholesky, halves, LEAF_SIZE } from "../../linalg/cholesky.js";
import { multiply } from "../../linalg/multiply.js";
import { submatrix, transpose } from "../../tensor/layout.js";
import { type Floats, floats, rowRanges, rowsOf } from "../../tensor/tensor.js";
import { codeSetOf, type Grid, zeroPointsOf } from "./grid.js";

/** One layer while it is being rounded. */
export class Rounding {
  /** `[in, out]` */
  readonly codes: Uint8Array;
  /** The weights less their rounded values; 0 where not yet rounded. */
  private readonly errors: Floats;
  /** `[groups, out]` */
  private readonly scales: Floats;
  private readonly zeroPoints: Floats;

  /** Less their groups' offsets. */
  private readonly weights: Floats;

  /**
   * @param groupOf the grid's group for each row of `weights`
   * @param pattern laid out as `weights`; a weight is held at zero where this is 0
   */
  constructor(
    private readonly backend: Backend,
    weights: Floats,
    private readonly grid: Grid,
    private readonly groupOf: Int32Array,
    private readonly pattern?: Floats,
  ) {
    this.codes = new Uint8Array(weights.data.length);
    this.errors = floats(weights.shape);
    const outputs = grid.shape[0];
    const byGroup = (values: Float32Array): Floats => transpose(floats([outputs, values.length / outputs], values));
    this.scales = byGroup(grid.scales);
    this.zeroPoints = byGroup(zeroPointsOf(grid));
    this.weights = grid.offsets ? floats(weights.shape, weights.data.slice()) : weights;
    if (!grid.offsets) return;
    const [values, offsets] = [this.weights.data, byGroup(grid.offsets).data];
    for (const [column, group] of groupOf.entries()) {
      for (let i = 0; i < outputs; i++) values[column * outputs + i] -= offsets[group * outputs + i];
    }
  }

  private scalesOf(column: number): Float32Array {
    const group = this.groupOf[column];
    const scales = rowsOf(this.scales, [group, group + 1]).data;
    const pattern = this.pattern && rowsOf(this.pattern, [column, column + 1]).data;
    return pattern ? scales.map((scale, i) => (pattern[i] === 0 ? 0 : scale)) : scales;
  }

  /** The GPTQ pass. `pending` is what the columns after this range add to its terms of Re. */
  async round(factor: Cholesky, start = 0, pending = floats(this.weights.shape)): Promise<void> {
    if (factor.kind === "leaf") return this.roundLeaf(start, factor.upper, pending);
    const [top, bottom] = halves(factor, pending);
    const middle = start + factor.top.size;
    await this.round(factor.bottom, middle, bottom);
    const errors = rowsOf(this.errors, [middle, start + factor.size]);
    await this.round(factor.top, start, await multiply(this.backend, factor.corner, errors, { plus: top }));
  }

  /** Rounds each column again with all others fixed: coordinate descent on the same loss, which cannot raise it. */
  async sweep(hessian: Floats): Promise<void> {
    for (const range of rowRanges(hessian.shape[0], 2 * LEAF_SIZE).reverse()) {
      const slope = await multiply(this.backend, rowsOf(hessian, range), this.errors);
      this.roundLeaf(range[0], submatrix(hessian, range, range), slope);
    }
  }

  /** The sequential core of both passes, for the few columns from `start` on. */
  private roundLeaf(start: number, coupling: Floats, pulls: Floats): void {
    const [size, outputs] = pulls.shape;
    const [from, to] = [start * outputs, (start + size) * outputs];
    const groups = Array.from(this.groupOf.subarray(start, start + size));
    const columns = {
      weights: this.weights.data.subarray(from, to),
      scales: groups.map((_, j) => this.scalesOf(start + j)),
      zeroPoints: groups.map((group) => rowsOf(this.zeroPoints, [group, group + 1]).data),
      ...codeSetOf(this.grid.format),
      errors: this.errors.data.subarray(from, to),
      codes: this.codes.subarray(from, to),
    };
    roundColumns(columns, coupling, pulls);
  }
}
