import { floatsIn, type Values } from "../backends/backend.js";
import type { AttentionShape } from "../graph/attention.js";
import { type Floats, floats, int64s, type RowRange, rowsOf, type Tensor } from "../tensor/tensor.js";

/** Attention runs over the whole capacity, so it grows in small steps. */
const GROWTH = 64;

/** `[rows, length]`: the positions of `length` more tokens in each row, from its entry of `starts` on. */
export function positionsFrom(starts: readonly number[], length: number): Tensor {
  const positions = starts.flatMap((start) => Array.from({ length }, (_, offset) => start + offset));
  return int64s([starts.length, length], positions);
}

/** The keys, or the values, of one attention layer: `[rows, kvHeads, capacity, headDim]`. */
export class KvBuffer {
  private constructor(private buffer: Floats) {}

  static empty(rows: number, { kvHeads, headDim }: AttentionShape): KvBuffer {
    return new KvBuffer(floats([rows, kvHeads, GROWTH, headDim]));
  }

  copy(): KvBuffer {
    return new KvBuffer(floats(this.buffer.shape, this.buffer.data.slice()));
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

/** What one attention layer remembers of some sequences, as `withKvCache` reads and writes it. */
export class KvCache {
  private constructor(
    private readonly keys: KvBuffer,
    private readonly values: KvBuffer,
  ) {}

  static empty(rows: number, shape: AttentionShape): KvCache {
    return new KvCache(KvBuffer.empty(rows, shape), KvBuffer.empty(rows, shape));
  }

  copy(): KvCache {
    return new KvCache(this.keys.copy(), this.values.copy());
  }

  feeds(rows: RowRange): Values {
    return { past_keys: this.keys.view(rows), past_values: this.values.view(rows) };
  }

  store([firstRow]: RowRange, results: Values, starts: readonly number[]): void {
    this.keys.write(firstRow, starts, floatsIn(results, "new_keys"));
    this.values.write(firstRow, starts, floatsIn(results, "new_values"));
  }
}
