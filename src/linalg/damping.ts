import type { Backend } from "../backends/backend.js";
import { diagonal } from "../tensor/layout.js";
import type { Floats } from "../tensor/tensor.js";
import { type Cholesky, cholesky } from "./cholesky.js";

export interface DampedFactor {
  factor: Cholesky;
  /** The λ that was used. */
  damping: number;
  /** What that added to each diagonal entry. */
  ridge: number;
}

const RAISED_DAMPINGS = [0.01, 0.1, 1];

/** In place. */
export function addToDiagonal({ shape, data }: Floats, amount: number): void {
  for (let i = 0; i < shape[0]; i++) data[i * shape[1] + i] += amount;
}

/** Adds `ridge` to the diagonal for as long as `use` runs, since a copy of the matrix may take gigabytes. */
export async function withRidge<T>(matrix: Floats, ridge: number, use: () => Promise<T>): Promise<T> {
  const plain = diagonal(matrix);
  addToDiagonal(matrix, ridge);
  try {
    return await use();
  } finally {
    for (const [i, value] of plain.entries()) matrix.data[i * (plain.length + 1)] = value;
  }
}

/**
 * Factors H + λ·mean(diag H)·I, raising λ if that is singular; `hessian` is as it was afterwards. Undefined when no λ
 * helps, which means that H is all zeros or not finite.
 */
export async function factorDamped(
  backend: Backend,
  hessian: Floats,
  wanted: number,
): Promise<DampedFactor | undefined> {
  const mean = diagonal(hessian).reduce((sum, value) => sum + value, 0) / hessian.shape[0];
  if (!(mean > 0 && Number.isFinite(mean))) return undefined;
  for (const damping of [wanted, ...RAISED_DAMPINGS.filter((raised) => raised > wanted)]) {
    const ridge = damping * mean;
    const factor = await withRidge(hessian, ridge, () => cholesky(backend, hessian));
    if (factor) return { factor, damping, ridge };
  }
  return undefined;
}
