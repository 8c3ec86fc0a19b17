import type { AttentionShape } from "../graph/attention.js";
import { type Floats, floats, type RowRange, rowsOf } from "../tensor/tensor.js";

/** Attention runs over the whole capacity, so it grows in small steps. */
const GROWTH = 64;

/** The keys, or the values, of one attention layer: `[rows, kvHeads, capacity, headDim]`. */
export class KvBuffer {
  private buffer: Floats;

  constructor(rows: number, { kvHeads, headDim }: AttentionShape) {
    this.buffer = floats([rows, kvHeads, GROWTH, headDim]);
  }

  copy(): KvBuffer {
    const { shape, data } = this.buffer;
    return Object.assign(Object.create(KvBuffer.prototype), { buffer: floats(shape, data.slice()) });
  }

  view(rows: RowRange): Floats {
    return rowsOf(this.buffer, rows);
  }

  /** Stores `added` (`[rows, kvHeads, length, headDim]`) for the rows from `firstRow` on, each at its `starts` entry. */
  write(firstRow: number, starts: readonly number[], added: Floats): void {
    const [, heads, length, headDim] = added.shape;
    this.reserve(Math.max(...starts) + length);
    const capacity = this.buffer.shape[2];
    for (const [row, start] of starts.entries()) {
      for (let head = 0; head < heads; head++) {
        const from = (row * heads + head) * length * headDim;
        const to = (((firstRow + row) * heads + head) * capacity + start) * headDim;
        this.buffer.data.set(added.data.subarray(from, from + length * headDim), to);
      }
    }
  }

  private reserve(length: number): void {
    const old = this.buffer;
    if (length <= old.shape[2]) return;
    this.buffer = floats(old.shape.with(2, GROWTH * Math.ceil(length / GROWTH)));
    this.write(0, new Array(old.shape[0]).fill(0), old);
  }
}
