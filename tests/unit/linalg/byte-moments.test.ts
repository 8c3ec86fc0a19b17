import { describe, expect, test } from "vitest";
import { rowEnergies, toBytes, unsignedTranspose } from "../../../src/kernels/bytes.js";
import { ByteMomentSums } from "../../../src/linalg/byte-moments.js";
import { multipliesBytes } from "../../../src/linalg/byte-products.js";
import { multiply } from "../../../src/linalg/multiply.js";
import { type Floats, floats, rowsOf } from "../../../src/tensor/tensor.js";
import { sharedEngine } from "../../support/engine.js";
import { dot, toMatrix, transposed } from "../../support/matrices.js";
import { range } from "../../support/numbers.js";
import { randomFloats } from "../../support/tiny.js";

const { backend } = await sharedEngine();

const scaled = ({ shape, data }: Floats, factor: (row: number, column: number) => number) =>
  floats(
    shape,
    data.map((value, i) => value * factor(Math.floor(i / shape[1]), i % shape[1])),
  );

test.each([
  [1, 16],
  [70, 48],
  [37, 2064],
])("the kernels round and transpose %i rows of %i", (rows, width) => {
  const matrix = scaled(randomFloats([rows, width]), (_, column) => column % 5);
  for (const [row, values] of toMatrix(matrix).entries())
    expect(rowEnergies(rowsOf(matrix, [0, row + 1]))[row] / dot(values, values)).toBeCloseTo(1, 4);

  const weights = Float32Array.from(range(rows), (row) => (row + 1) % 4);
  const wanted = scaled(matrix, (row) => weights[row]);
  if (rows > 3) matrix.data[3 * width + 1] = Number.NaN;
  const { codes, scales } = toBytes(matrix, weights);
  const peaks = transposed(toMatrix(wanted)).map((column) => Math.max(...column.map(Math.abs)));
  expect([...scales]).toEqual(peaks.map((peak) => Math.fround(peak / 127)));
  const isNearest = (code: number, i: number) =>
    Math.abs(code * scales[i % width] - (wanted.data[i] ?? 0)) <= 0.501 * scales[i % width];
  expect(codes.data.every(isNearest)).toBe(true);

  const padded = codes.shape[0];
  const { shape, data } = unsignedTranspose(codes);
  expect(shape).toEqual([width, 16 * Math.ceil(rows / 16)]);
  expect(data.every((code, i) => code === 128 + codes.data[(i % padded) * width + Math.floor(i / padded)])).toBe(true);
});

test("an engine whose sums overflow, or that is not a native CPU's, is not given int8 products", async () => {
  const overflowing = async () => ({ y: floats([1], Float32Array.of(32 * 32767 - 128 * 64 * 127)) });
  expect(await multipliesBytes({ ...backend, run: overflowing })).toBe(false);
  expect(await multipliesBytes({ ...backend, name: "onnxruntime 1.30.0 (wasm)" })).toBe(false);
});

describe.runIf(await multipliesBytes(backend))("sums in int8", () => {
  /** Relative to the size of `scale`. */
  const errorOf = (found: Floats, wanted: Floats, scale: Floats) =>
    Math.sqrt(
      found.data.reduce((sum, value, i) => sum + (value - wanted.data[i]) ** 2, 0) / dot(scale.data, scale.data),
    );
  const moments = (a: Floats, b: Floats) => multiply(backend, a, b, { transposeA: true });

  test.each([
    ["with no loud row", 1],
    ["beside rows that are 300 times as large", 300],
  ])("are near those in float32, %s", async (_, loudness) => {
    const [rows, size] = [2500, 400];
    const weights = Float32Array.from(range(rows), (row) => 1 + (row % 3) / 2);
    const [x, y] = [size, 32].map((width) => randomFloats([rows, width]));
    const [quietX, quietY] = [x, y].map((matrix) => scaled(matrix, (row) => weights[row]));
    const loudX = scaled(x, (row) => (row % 1000 === 0 ? loudness : 1));
    const loudY = scaled(y, (row) => (row === 7 ? loudness : 1));

    const sums = new ByteMomentSums(backend, size, true);
    for (const batch of [[0, 2200] as const, [2200, rows] as const])
      await sums.add({ x: rowsOf(loudX, batch), y: rowsOf(loudY, batch), weights: weights.slice(...batch) });
    const { gram, cross } = await sums.finish();

    const [a, b] = [loudX, loudY].map((matrix) => scaled(matrix, (row) => weights[row]));
    expect(errorOf(gram, await moments(a, a), await moments(quietX, quietX))).toBeLessThan(0.01);
    expect(errorOf(cross as Floats, await moments(a, b), await moments(quietX, quietY))).toBeLessThan(0.02);
  });

  test("keep a NaN, so that the layer is not solved", async () => {
    const [x, sums] = [randomFloats([20, 16]), new ByteMomentSums(backend, 16, false)];
    x.data[35] = Number.NaN;
    await sums.add({ x });
    expect((await sums.finish()).gram.data[3 * 17]).toBeNaN();
  });
});
