import { floatsIn } from "../backends/backend.js";
import type { Batch } from "../data/batches.js";
import type { LanguageModel } from "../model/language-model.js";
import { HIDDEN, OUTPUT, POSITIONS } from "../model/sub-block.js";
import type { Engine } from "../runtime/flow.js";
import { positionsOf } from "../runtime/stream.js";
import { embed, loadWeights, WeightCache } from "../runtime/weight-cache.js";
import { floats, int64s, rowsOf } from "../tensor/tensor.js";
import { summedCrossEntropy, summedKl } from "./losses.js";
import type { Objective } from "./trainable-model.js";

/** Cross-entropy on the labels that `labelsOf` gives, one for each token. A label of −1 counts for nothing. */
export function givenLabels(labelsOf: (batch: Batch) => Promise<readonly number[]>): Objective {
  return {
    loss(g, logits) {
      const labels = g.input("labels", { dtype: "int64", shape: ["tokens", 1] });
      return summedCrossEntropy(g, logits, labels, g.input("counted", { dtype: "float32", shape: ["tokens", 1] }));
    },

    async targets(batch) {
      const given = await labelsOf(batch);
      const labels = int64s(
        [given.length, 1],
        given.map((label) => Math.max(0, label)),
      );
      const counted = floats(
        labels.shape,
        Float32Array.from(given, (label) => Number(label >= 0)),
      );
      return (rows) => ({ labels: rowsOf(labels, rows), counted: rowsOf(counted, rows) });
    },
  };
}

/** Predicting each next token. A sequence's last token has none. */
export const nextToken: Objective = givenLabels(async ({ ids, length }) =>
  Array.from(ids, (_, index) => ((index + 1) % length === 0 ? -1 : ids[index + 1])),
);

/** Matching the teacher's distribution at every position. Its logits exist only inside the loss of one chunk. */
export function teacherLogits({ backend, signal }: Engine, teacher: LanguageModel, cacheBytes: number): Objective {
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
