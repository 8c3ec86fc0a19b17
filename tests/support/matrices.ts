/** Textbook linear algebra in float64, to check the blocked float32 code against. */
import { type Floats, floats } from "../../src/tensor/tensor.js";
import { range } from "./numbers.js";
import { randomFloats } from "./tiny.js";

export type Matrix = number[][];

export function toMatrix({ shape: [rows, columns], data }: Floats): Matrix {
  return range(rows).map((row) => Array.from(data.subarray(row * columns, (row + 1) * columns)));
}

export function fromMatrix(matrix: Matrix): Floats {
  return floats([matrix.length, matrix[0].length], Float32Array.from(matrix.flat()));
}

export function transposed(matrix: Matrix): Matrix {
  return matrix[0].map((_, column) => matrix.map((row) => row[column]));
}

export function dot(a: ArrayLike<number>, b: ArrayLike<number>): number {
  let total = 0;
  for (let i = 0; i < a.length; i++) total += a[i] * b[i];
  return total;
}

export function product(a: Matrix, b: Matrix): Matrix {
  const columns = transposed(b);
  return a.map((row) => columns.map((column) => dot(row, column)));
}

/** The upper triangular R with RᵀR = `matrix`. */
export function upperCholesky(matrix: Matrix): Matrix {
  const lower = matrix.map((row) => row.map(() => 0));
  for (let i = 0; i < matrix.length; i++) {
    for (let j = 0; j <= i; j++) {
      const rest = matrix[i][j] - dot(lower[i], lower[j]);
      lower[i][j] = i === j ? Math.sqrt(rest) : rest / lower[j][j];
    }
  }
  return transposed(lower);
}

/** Gauss–Jordan, which needs no pivoting for a positive definite matrix. */
export function inverse(matrix: Matrix): Matrix {
  const size = matrix.length;
  const rows = matrix.map((row, i) => [...row, ...row.map((_, j) => Number(i === j))]);
  for (const [i, pivot] of rows.entries()) {
    for (const row of rows) {
      const factor = row === pivot ? 0 : row[i] / pivot[i];
      for (let j = 0; j < 2 * size; j++) row[j] -= factor * pivot[j];
    }
  }
  return rows.map((row, i) => row.slice(size).map((value) => value / row[i]));
}

/** The second moments of inputs whose neighbours are correlated, rounded to float32. Singular if `tokens` < `size`. */
export function secondMoments(size: number, tokens = 2 * size + 8): Matrix {
  const x = toMatrix(randomFloats([tokens, size], 1, tokens ** -0.5));
  for (const row of x) for (let i = 1; i < size; i++) row[i] += 0.7 * row[i - 1];
  return toMatrix(fromMatrix(product(transposed(x), x)));
}
