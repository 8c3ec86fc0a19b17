import { afterAll, expect, test } from "vitest";
import { openBackend } from "../../../src/backends/device.js";
import { cholesky, LEAF_SIZE, pivots, solveInPlace } from "../../../src/linalg/cholesky.js";
import { fromMatrix, inverse, product, secondMoments, toMatrix, upperCholesky } from "../../support/matrices.js";
import { maxDifference } from "../../support/numbers.js";
import { randomFloats } from "../../support/tiny.js";

const backend = await openBackend();
afterAll(() => backend.close());

const SIZES = [1, 2, LEAF_SIZE - 1, LEAF_SIZE, LEAF_SIZE + 1, 2 * LEAF_SIZE, 2 * LEAF_SIZE + 1, 3 * LEAF_SIZE + 7];

test.each(SIZES)("the factor and the solve of size %i agree with float64", async (size) => {
  const matrix = secondMoments(size);
  const given = fromMatrix(matrix);
  const factor = (await cholesky(backend, given)) ?? expect.unreachable();
  expect(maxDifference(given.data, matrix.flat())).toBe(0);
  const expectedPivots = upperCholesky(matrix).map((row, i) => row[i] ** 2);
  expect(maxDifference(pivots(factor), expectedPivots)).toBeLessThan(1e-5);

  const x = randomFloats([size, 3]);
  const expected = product(inverse(matrix), toMatrix(x));
  await solveInPlace(backend, factor, x);
  expect(maxDifference(x.data, expected.flat())).toBeLessThan(1e-3);
});

test.each([0, LEAF_SIZE + 5])("a negative entry or a NaN at %i on the diagonal gives no factor", async (index) => {
  for (const value of [-1, Number.NaN]) {
    const matrix = secondMoments(LEAF_SIZE + 8);
    matrix[index][index] = value;
    expect(await cholesky(backend, fromMatrix(matrix))).toBeUndefined();
  }
});

test("a matrix of low rank gives no factor", async () => {
  expect(await cholesky(backend, fromMatrix(secondMoments(LEAF_SIZE + 8, 8)))).toBeUndefined();
});
