import { floatsIn } from "../backends/backend.js";
import type { Batch } from "../data/batches.js";
import type { Model } from "../model/model.js";
import { HIDDEN, OUTPUT, POSITIONS } from "../model/sub-block.js";
import { type Engine, positionsOf } from "../runtime/stream.js";
import { embed, loadWeights, WeightCache } from "../runtime/weight-cache.js";
import { floats, int64s, rowsOf } from "../tensor/tensor.js";
import { summedCrossEntropy, summedKl } from "./losses.js";
import type { Objective } from "./trainable-model.js";

/** Predicting each next token. A sequence's last token has none, and counts for nothing. */
export const nextToken: Objective = {
  loss(g, logits) {
    const labels = g.input("labels", { dtype: "int64", shape: ["tokens", 1] });
    return summedCrossEntropy(g, logits, labels, g.input("counted", { dtype: "float32", shape: ["tokens", 1] }));
  },

  async targets({ ids, length }: Batch) {
    const shape = [ids.length, 1];
    const labels = int64s(shape, [...ids.subarray(1), 0]);
    const counted = floats(
      shape,
      Float32Array.from(ids, (_, index) => Number((index + 1) % length !== 0)),
    );
    return (rows) => ({ labels: rowsOf(labels, rows), counted: rowsOf(counted, rows) });
  },
};

/** Matching the teacher's distribution at every position. Its logits exist only inside the loss of one chunk. */
export function teacherLogits({ backend, signal }: Engine, teacher: Model, cacheBytes: number): Objective {
  const cache = new WeightCache(cacheBytes);
  const named = (name: string): string => `teacher/${name}`;
  return {
    loss: (g, logits) =>
      summedKl(g, logits, g.inline(teacher.head.graph, (name, type) => g.input(named(name), type))(OUTPUT)),

    async targets(batch) {
      const positions = positionsOf(batch);
      let hidden = await embed(teacher.embedding, batch.ids);
      for (const part of teacher.blocks.flatMap(({ parts }) => parts)) {
        signal?.throwIfAborted();
        const weights = await loadWeights(part.weights, (weight) => cache.read(weight));
        hidden = floatsIn(
          await backend.run(part.graph, { ...weights, [HIDDEN]: hidden, [POSITIONS]: positions }),
          OUTPUT,
        );
      }
      const head = Object.entries(await loadWeights(teacher.head.weights, (weight) => cache.read(weight)));
      const feeds = Object.fromEntries(head.map(([name, tensor]) => [named(name), tensor]));
      return (rows) => ({ ...feeds, [named(HIDDEN)]: rowsOf(hidden, rows) });
    },
  };
}
