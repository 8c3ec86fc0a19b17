import { elementCount, type Floats, floats, type RowRange, type Shape } from "./tensor.js";

const TILE = 16;

type Transposable = Float32Array | Int32Array | Uint8Array;

/** Four columns at a time, as most of the cost is in the loop itself. */
function transposeTile(target: Transposable, source: Transposable, rows: number, columns: number, top: number): void {
  const bottom = Math.min(rows, top + TILE);
  let column = 0;
  for (; column + 4 <= columns; column += 4) {
    for (let from = top * columns + column, to = column * rows + top, end = to + bottom - top; to < end; to++) {
      target[to] = source[from];
      target[to + rows] = source[from + 1];
      target[to + 2 * rows] = source[from + 2];
      target[to + 3 * rows] = source[from + 3];
      from += columns;
    }
  }
  for (; column < columns; column++) {
    for (let row = top; row < bottom; row++) target[column * rows + row] = source[row * columns + column];
  }
}

/** Writes the transpose of `source` (`[rows, columns]`) to `target`, in tiles that stay in the cache. */
export function transposeInto<T extends Transposable>(target: T, source: T, [rows, columns]: Shape): T {
  for (let top = 0; top < rows; top += TILE) transposeTile(target, source, rows, columns, top);
  return target;
}

export function transpose({ shape, data }: Floats): Floats {
  return floats([shape[1], shape[0]], transposeInto(new Float32Array(data.length), data, shape));
}

/** A copy of a rectangle of a matrix. */
export function submatrix({ shape, data }: Floats, [top, bottom]: RowRange, [left, right]: RowRange): Floats {
  const result = floats([bottom - top, right - left]);
  for (let row = top; row < bottom; row++) {
    result.data.set(data.subarray(row * shape[1] + left, row * shape[1] + right), (row - top) * (right - left));
  }
  return result;
}

/** Copies `block` into `target`, with its first element at (`top`, `left`). */
export function setSubmatrix(target: Floats, block: Floats, top: number, left: number): void {
  const [rows, columns] = block.shape;
  for (let row = 0; row < rows; row++) {
    target.data.set(block.data.subarray(row * columns, (row + 1) * columns), (top + row) * target.shape[1] + left);
  }
}

/** Row `i` of the result is row `indices[i]` of the tensor. */
export function takeRows({ shape, data }: Floats, indices: ArrayLike<number>): Floats {
  const result = floats([indices.length, ...shape.slice(1)]);
  const width = data.length / shape[0];
  for (let i = 0; i < indices.length; i++) {
    result.data.set(data.subarray(indices[i] * width, (indices[i] + 1) * width), i * width);
  }
  return result;
}

/** Element (i, j) of the result is element (`rows[i]`, `columns[j]`). With no `rows`, all are kept. */
export function takeColumns({ shape, data }: Floats, columns: ArrayLike<number>, rows?: ArrayLike<number>): Floats {
  const [height, width] = [rows?.length ?? shape[0], columns.length];
  const values = new Float32Array(height * width);
  for (let i = 0; i < height; i++) {
    const from = (rows ? rows[i] : i) * shape[1];
    for (let j = 0; j < width; j++) values[i * width + j] = data[from + columns[j]];
  }
  return floats([height, width], values);
}

export function diagonal({ shape, data }: Floats): Float32Array {
  return Float32Array.from({ length: shape[0] }, (_, i) => data[i * shape[1] + i]);
}

/** From `[a, b, …]` to `[b, a, …]`. */
export function swapFirstAxes(tensor: Floats): Floats {
  const [a, b, ...rest] = tensor.shape;
  if (rest.length === 0) return transpose(tensor);
  const order = Array.from({ length: a * b }, (_, i) => (i % a) * b + Math.floor(i / a));
  return floats([b, a, ...rest], takeRows(floats([a * b, elementCount(rest)], tensor.data), order).data);
}

/** Keeps these indices of one axis. */
export function takeAlong({ shape, data }: Floats, axis: number, indices: readonly number[]): Floats {
  const [outer, inner] = [shape.slice(0, axis), shape.slice(axis + 1)].map(elementCount);
  const result = floats(shape.with(axis, indices.length));
  let next = 0;
  for (let first = 0; first < outer * shape[axis]; first += shape[axis]) {
    for (const index of indices) {
      for (let i = (first + index) * inner, end = i + inner; i < end; i++) result.data[next++] = data[i];
    }
  }
  return result;
}

/** The place of the largest value along the last axis, for each row. */
export function argmaxRows({ shape, data }: { shape: Shape; data: ArrayLike<number> }): number[] {
  const width = shape[shape.length - 1];
  return Array.from({ length: data.length / width }, (_, row) => {
    let best = 0;
    for (let i = 1; i < width; i++) if (data[row * width + i] > data[row * width + best]) best = i;
    return best;
  });
}
