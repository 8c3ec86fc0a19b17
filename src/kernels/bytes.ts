/** Rounding a matrix to int8, for the engine's integer products. Its width is a multiple of `BYTE_LANES`. */

import { kernels, scratchArrays } from "../core/wasm.js";
import type { Floats, Tensor } from "../tensor/tensor.js";

export const BYTE_LANES = 16;

/** What stands for 0 in the unsigned operand of a product. */
export const BYTE_ZERO = 128;
export const BYTE_PEAK = 127;

/** How many values go into the kernels' memory at a time, so that they stay in the cache. */
const TILE = 1 << 15;

/** Copies a few rows at a time to the first of the scratch arrays, and tells `use` which. */
function inTiles(
  { shape: [rows, width], data }: Floats,
  [values]: Float32Array[],
  use: (first: number, count: number) => void,
): void {
  const most = values.length / width;
  for (let first = 0; first < rows; first += most) {
    const count = Math.min(most, rows - first);
    values.set(data.subarray(first * width, (first + count) * width));
    use(first, count);
  }
}

const tileLength = (width: number): number => width * Math.ceil(TILE / width);

/** The sum of squares of each row. */
export function rowEnergies(matrix: Floats): Float32Array {
  const [rows, width] = matrix.shape;
  const arrays = scratchArrays([tileLength(width), rows]);
  const [values, sums] = arrays.map(({ byteOffset }) => byteOffset);
  inTiles(matrix, arrays, (first, count) => kernels().sumRowSquares(values, sums + 4 * first, count, width));
  return arrays[1].slice();
}

/** value ≈ code × its column's scale. Rows of zeros pad `codes` to a multiple of `BYTE_LANES`. */
export interface ByteMatrix {
  codes: Tensor<"int8">;
  scales: Float32Array;
}

/** Rounds the matrix whose rows are those given times their `weights`. A row of weight 0 may hold anything. */
export function toBytes(matrix: Floats, weights: Float32Array): ByteMatrix {
  const [rows, width] = matrix.shape;
  const arrays = scratchArrays([tileLength(width), rows, width, tileLength(width) / 4]);
  const [values, rowWeights, columns, bytes] = arrays.map(({ byteOffset }) => byteOffset);
  arrays[1].set(weights);
  arrays[2].fill(0);
  inTiles(matrix, arrays, (first, count) =>
    kernels().raiseColumnPeaks(values, rowWeights + 4 * first, columns, count, width),
  );
  const scales = arrays[2].map((peak) => peak / BYTE_PEAK);
  arrays[2].set(scales.map((scale) => (Number.isFinite(Math.fround(1 / scale)) ? 1 / scale : 0)));

  const shape = [BYTE_LANES * Math.ceil(rows / BYTE_LANES), width];
  const data = new Int8Array(shape[0] * width);
  inTiles(matrix, arrays, (first, count) => {
    kernels().roundToBytes(values, rowWeights + 4 * first, columns, bytes, count, width);
    data.set(new Int8Array(arrays[3].buffer, bytes, count * width), first * width);
  });
  return { codes: { dtype: "int8", shape, data }, scales };
}

/** The transpose of `toBytes`' codes, plus `BYTE_ZERO`. */
export function unsignedTranspose({ shape: [rows, width], data }: Tensor<"int8">): Tensor<"uint8"> {
  const [source, target, room] = scratchArrays([data.length / 4, data.length / 4, 128]);
  new Int8Array(source.buffer, source.byteOffset).set(data);
  kernels().transposeBytes(source.byteOffset, target.byteOffset, room.byteOffset, rows, width);
  const bytes = new Uint8Array(target.buffer, target.byteOffset, data.length);
  return { dtype: "uint8", shape: [width, rows], data: bytes.slice() };
}
