import type { Values } from "../backends/backend.js";
import type { Part } from "../model/part.js";
import { readFloats, type Weight } from "../model/weight.js";
import { type Floats, floats, type RowRange } from "../tensor/tensor.js";

/**
 * Keeps weights in float32 until the budget is used, and reads the rest anew each time. Nothing is evicted: a model
 * is read in a cycle, where dropping the oldest would drop just what is needed next.
 */
export class WeightCache {
  private readonly kept = new Map<Weight, Map<string, Floats>>();

  constructor(private freeBytes: number) {}

  async read(weight: Weight, rows?: RowRange): Promise<Floats> {
    const pieces = this.kept.get(weight) ?? new Map<string, Floats>();
    const known = pieces.get(String(rows));
    if (known) return known;
    const values = await readFloats(weight, rows);
    if (values.data.byteLength <= this.freeBytes) {
      this.freeBytes -= values.data.byteLength;
      this.kept.set(weight, pieces.set(String(rows), values));
    }
    return values;
  }
}

/** A sub-block's weights in float32, by their names in its graph. */
export async function loadWeights(
  weights: Part["weights"],
  read: (weight: Weight) => Promise<Floats> = readFloats,
): Promise<Values> {
  const values: Record<string, Floats> = {};
  for (const [name, weight] of Object.entries(weights)) values[name] = await read(weight);
  return values;
}

/** The rows of `table` for these tokens, `[tokens, hiddenSize]`. Only they are read. */
export async function embed(table: Weight, ids: ArrayLike<number>): Promise<Floats> {
  const width = table.shape[1];
  const result = floats([ids.length, width]);
  const order = Array.from(ids, (_, index) => index).sort((a, b) => ids[a] - ids[b]);
  // Neighbours in the table share one read.
  const span = Math.ceil((1 << 13) / width);
  for (let first = 0, end = 0; first < order.length; first = end) {
    const top = ids[order[first]];
    while (end < order.length && ids[order[end]] < top + span) end++;
    const { data } = await readFloats(table, [top, ids[order[end - 1]] + 1]);
    for (const index of order.slice(first, end)) {
      const offset = (ids[index] - top) * width;
      result.data.set(data.subarray(offset, offset + width), index * width);
    }
  }
  return result;
}
