import type { Backend } from "../backends/backend.js";
import { diagonal, submatrix } from "../tensor/layout.js";
import { type Floats, floats, rowsOf } from "../tensor/tensor.js";
import { multiply } from "./multiply.js";

/**
 * The upper triangular R of H = RᵀR, kept as the tree of halves that computed it: `[[top, corner], [0, bottom]]`.
 * Every algorithm over it is then a recursion of dense products on the backend, with no copying of R.
 */
export type Cholesky =
  | { kind: "leaf"; size: number; upper: Floats; inverse: Floats }
  | { kind: "split"; size: number; top: Cholesky; corner: Floats; bottom: Cholesky };

/** Up to this size, loops in JavaScript cost less than calls to the backend. */
export const LEAF_SIZE = 64;

/** A pivot below this share of its diagonal entry is float32 noise. */
const SMALLEST_PIVOT = 1e-5;

/** Factors a symmetric matrix, of which only the upper triangle is read. Undefined: it is not positive definite. */
export function cholesky(backend: Backend, matrix: Floats): Promise<Cholesky | undefined> {
  return factorRange(backend, matrix, 0, matrix.shape[0], diagonal(matrix));
}

async function factorRange(
  backend: Backend,
  matrix: Floats,
  start: number,
  end: number,
  original: Float32Array,
): Promise<Cholesky | undefined> {
  const size = end - start;
  if (size <= LEAF_SIZE) return factorLeaf(submatrix(matrix, [start, end], [start, end]), original);
  const half = LEAF_SIZE * Math.ceil(size / (2 * LEAF_SIZE));
  const middle = start + half;
  const top = await factorRange(backend, matrix, start, middle, original);
  if (!top) return undefined;
  const corner = submatrix(matrix, [start, middle], [middle, end]);
  await solveLower(backend, top, corner);
  const from = submatrix(matrix, [middle, end], [middle, end]);
  const schur = await multiply(backend, corner, corner, { transposeA: true, from });
  const bottom = await factorRange(backend, schur, 0, size - half, original.subarray(half));
  return bottom && { kind: "split", size, top, corner, bottom };
}

function factorLeaf({ shape, data }: Floats, original: Float32Array): Cholesky | undefined {
  const size = shape[0];
  const r = new Float64Array(size * size);
  for (let i = 0; i < size; i++) {
    for (let j = i; j < size; j++) {
      let sum = data[i * size + j];
      for (let k = 0; k < i; k++) sum -= r[k * size + i] * r[k * size + j];
      if (j === i && !(sum > SMALLEST_PIVOT * Math.abs(original[i]))) return undefined;
      r[i * size + j] = j === i ? Math.sqrt(sum) : sum / r[i * size + i];
    }
  }
  const inverse = new Float64Array(size * size);
  for (let j = 0; j < size; j++) {
    for (let i = j; i >= 0; i--) {
      let sum = i === j ? 1 : 0;
      for (let k = i + 1; k <= j; k++) sum -= r[i * size + k] * inverse[k * size + j];
      inverse[i * size + j] = sum / r[i * size + i];
    }
  }
  const [upper, upperInverse] = [r, inverse].map((values) => floats(shape, new Float32Array(values)));
  return { kind: "leaf", size, upper, inverse: upperInverse };
}

/** Views of the rows of `x` that go with the top and the bottom half. */
export function halves(factor: Cholesky & { kind: "split" }, x: Floats): [Floats, Floats] {
  return [rowsOf(x, [0, factor.top.size]), rowsOf(x, [factor.top.size, factor.size])];
}

/** x ← R⁻ᵀ x */
async function solveLower(backend: Backend, factor: Cholesky, x: Floats): Promise<void> {
  if (factor.kind === "leaf") {
    x.data.set((await multiply(backend, factor.inverse, x, { transposeA: true })).data);
    return;
  }
  const [top, bottom] = halves(factor, x);
  await solveLower(backend, factor.top, top);
  bottom.data.set((await multiply(backend, factor.corner, top, { transposeA: true, from: bottom })).data);
  await solveLower(backend, factor.bottom, bottom);
}

/** x ← R⁻¹ x */
async function solveUpper(backend: Backend, factor: Cholesky, x: Floats): Promise<void> {
  if (factor.kind === "leaf") {
    x.data.set((await multiply(backend, factor.inverse, x)).data);
    return;
  }
  const [top, bottom] = halves(factor, x);
  await solveUpper(backend, factor.bottom, bottom);
  top.data.set((await multiply(backend, factor.corner, bottom, { from: top })).data);
  await solveUpper(backend, factor.top, top);
}

/** x ← H⁻¹ x, for x of `[size, columns]`. */
export async function solveInPlace(backend: Backend, factor: Cholesky, x: Floats): Promise<void> {
  await solveLower(backend, factor, x);
  await solveUpper(backend, factor, x);
}

/** R²ᵢᵢ: the part of each variable's energy that the variables before it cannot explain. */
export function pivots(factor: Cholesky): number[] {
  if (factor.kind === "split") return pivots(factor.top).concat(pivots(factor.bottom));
  return Array.from(diagonal(factor.upper), (value) => value * value);
}
