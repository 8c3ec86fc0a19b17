import { afterAll, describe, expect, test } from "vitest";
import { openBackend } from "../../../src/backends/device.js";
import { cholesky } from "../../../src/linalg/cholesky.js";
import { Rounding } from "../../../src/modes/quantize/gptq.js";
import { fitGrid, type Grid, roundToNearest } from "../../../src/modes/quantize/grid.js";
import { dequantize, type IntFormat } from "../../../src/tensor/quantized.js";
import {
  dot,
  fromMatrix,
  inverse,
  type Matrix,
  product,
  secondMoments,
  toMatrix,
  transposed,
  upperCholesky,
} from "../../support/matrices.js";
import { range, sum } from "../../support/numbers.js";
import { randomFloats } from "../../support/tiny.js";

const backend = await openBackend();
afterAll(() => backend.close());

const [OUTPUTS, INPUTS] = [37, 160];
const weights = randomFloats([OUTPUTS, INPUTS]);
const rows = toMatrix(weights);
const hessian = secondMoments(INPUTS);

const intFormat = (settings: Partial<IntFormat>): IntFormat => ({
  kind: "int",
  bits: 4,
  groupSize: 32,
  symmetric: true,
  scaleDType: "float32",
  ...settings,
});

/** The values that the weight at this place can take, by code. */
function levels({ format, scales, zeroPoints }: Grid, row: number, column: number): number[] {
  const group = Math.floor((row * INPUTS + column) / (format.groupSize ?? INPUTS));
  return range(2 ** format.bits).map(
    (code) => scales[group] * (code - (zeroPoints?.[group] ?? 2 ** (format.bits - 1))),
  );
}

function nearestIndex(choices: readonly number[], value: number): number {
  const distances = choices.map((choice) => Math.abs(choice - value));
  return distances.indexOf(Math.min(...distances));
}

/** Algorithm 1 of arXiv 2210.17323 with no lazy batches, from the last column to the first, as Rounding goes. */
function textbookGptq(grid: Grid): Matrix {
  const upper = upperCholesky(inverse(hessian.map((row) => row.toReversed()).reverse()));
  return rows.map((original, row) => {
    const w = original.toReversed();
    return range(INPUTS)
      .map((i) => {
        const choices = levels(grid, row, INPUTS - 1 - i);
        const code = nearestIndex(choices, w[i]);
        const error = (w[i] - choices[code]) / upper[i][i];
        for (let j = i + 1; j < INPUTS; j++) w[j] -= error * upper[i][j];
        return code;
      })
      .reverse();
  });
}

/** Σ eᵀHe over the rows. */
function lossOf(values: Matrix): number {
  const errors = values.map((row, i) => row.map((value, j) => value - rows[i][j]));
  return sum(product(errors, hessian).map((row, i) => dot(row, errors[i])));
}

describe.each([
  { bits: 4, groupSize: 32, symmetric: true },
  { bits: 4, groupSize: 32, symmetric: false },
  { bits: 4, groupSize: null, symmetric: true },
  { bits: 8, groupSize: null, symmetric: false },
] as const)("int$bits, groups of $groupSize, symmetric $symmetric", (settings) => {
  const format = intFormat(settings);
  const grid = fitGrid(weights, format, { search: false });
  const nearest = toMatrix(dequantize(roundToNearest(weights, grid)));

  test("rtn takes the nearest level of a grid that just spans the group", () => {
    const size = format.groupSize ?? INPUTS;
    for (const [i, row] of rows.slice(0, 5).entries()) {
      for (const [j, value] of row.entries()) {
        const choices = levels(grid, i, j);
        expect(nearest[i][j]).toBeCloseTo(choices[nearestIndex(choices, value)], 5);
      }
      const [low, high] = [Math.min(...row.slice(0, size)), Math.max(...row.slice(0, size))];
      const step = format.symmetric
        ? Math.max(high, -low) / 2 ** (format.bits - 1)
        : (high - low) / (2 ** format.bits - 1);
      expect(Math.abs(grid.scales[(i * INPUTS) / size])).toBeCloseTo(step, 6);
    }
  });

  test("the scale search lowers the squared error", () => {
    const squared = (values: Matrix) => sum(values.flat().map((value, i) => (value - weights.data[i]) ** 2));
    const searched = dequantize(roundToNearest(weights, fitGrid(weights, format, { search: true })));
    expect(squared(toMatrix(searched))).toBeLessThan(squared(nearest));
  });

  test("GPTQ gives the codes of the paper's algorithm, and a sweep lowers the loss further", async () => {
    const groupOf = Int32Array.from(range(INPUTS), (column) => Math.floor(column / (format.groupSize ?? INPUTS)));
    const rounding = new Rounding(backend, fromMatrix(transposed(rows)), grid, groupOf);
    const codes = (): Matrix => range(OUTPUTS).map((i) => range(INPUTS).map((j) => rounding.codes[j * OUTPUTS + i]));
    const loss = (): number => lossOf(codes().map((row, i) => row.map((code, j) => levels(grid, i, j)[code])));

    await rounding.round((await cholesky(backend, fromMatrix(hessian))) ?? expect.unreachable());
    const expected = textbookGptq(grid);
    // Float32 may break a near tie the other way, which changes the rest of that row.
    expect(codes().filter((row, i) => String(row) !== String(expected[i])).length).toBeLessThanOrEqual(2);

    const afterPass = loss();
    expect(afterPass).toBeLessThan(0.8 * lossOf(nearest));
    await rounding.sweep(fromMatrix(hessian));
    expect(loss()).toBeLessThan(afterPass);
  });
});

test("scales are rounded to their stored type before the codes are chosen", () => {
  const { scales } = fitGrid(weights, intFormat({ scaleDType: "bfloat16" }), { search: true });
  expect(new Uint32Array(scales.slice().buffer).every((word) => word % 0x10000 === 0)).toBe(true);
});
