import type { Values } from "../../backends/backend.js";
import type { Batch } from "../../data/batches.js";
import { HIDDEN, OUTPUT, POSITIONS } from "../../model/sub-block.js";
import { positionsOf } from "../../runtime/stream.js";
import type { Floats } from "../../tensor/tensor.js";
import { type BlockLoss, blockLoss, TARGET } from "../../train/losses.js";
import type { UnitOptions } from "../../train/unit.js";

/** What a block is to map to what. The batches for training come first, and then those for validation. */
export interface Lessons {
  /** How many batches. */
  training: number;
  /** How much each batch counts. */
  validation: readonly number[];
  /** The block's inputs, and those of the loss. */
  feeds(batch: number): Promise<Values>;
  loss: NonNullable<UnitOptions["loss"]>;
}

interface Streams {
  input(batch: number): Promise<Floats>;
  target(batch: number): Promise<Floats>;
}

/** For a block of a language model: from one residual stream to another. */
export function streamLessons(
  { training, validation }: Record<"training" | "validation", readonly Batch[]>,
  { input, target }: Streams,
  loss: BlockLoss,
  hiddenSize: number,
): Lessons {
  return {
    training: training.length,
    validation: validation.map(({ ids }) => ids.length),
    feeds: async (batch) => ({
      [HIDDEN]: await input(batch),
      [TARGET]: await target(batch),
      [POSITIONS]: positionsOf(training[batch] ?? validation[batch - training.length]),
    }),
    loss(g, value) {
      const positions = g.input(POSITIONS, { dtype: "int64", shape: ["sequences", "length"] });
      return blockLoss(
        g,
        loss,
        value(OUTPUT),
        g.input(TARGET, { dtype: "float32", shape: ["tokens", hiddenSize] }),
        positions,
      );
    },
  };
}
