import type { LanguageModel } from "../../model/language-model.js";
import { sizeOf } from "../../model/model.js";
import { batchMemory, partBytes, trainingMemory } from "../../runtime/memory.js";
import { BATCH_TOKENS } from "../../runtime/stream.js";
import { chunkRows } from "../../train/trainable-model.js";
import type { PlanContext } from "../mode.js";
import type { PruneConfig } from "./config.js";

/** The most that pruning holds at once. */
export function pruningMemory(
  model: LanguageModel,
  config: Pick<PruneConfig, "importance">,
  { calibrationTokens, seqLen, memoryBudget, activationBudget }: PlanContext,
): number {
  const needs = model.blocks
    .flatMap(({ parts }) => parts)
    .map((part) => {
      const inner = Math.max(...part.ports.writers.map((layer) => part.weights[`${layer}.weight`].shape[1]));
      const activations = 4 * calibrationTokens * (2 * inner + 3 * part.spec.hiddenSize);
      return (
        3 * partBytes(part) + batchMemory(part, seqLen) + 4.5 * 4 * inner ** 2 + Math.min(activations, activationBudget)
      );
    });
  if (config.importance !== "gradient") return Math.max(...needs);
  const { vocabSize } = model.head.spec;
  const backward = Math.max(
    ...model.blocks.map(({ parts }) => trainingMemory(parts, 1, Math.max(seqLen, BATCH_TOKENS)).working),
  );
  const logits = 8 * 4 * vocabSize * Math.min(chunkRows(vocabSize), Math.max(seqLen, BATCH_TOKENS));
  return Math.max(...needs, Math.min(memoryBudget, 6 * sizeOf(model).parameters) + backward + logits);
}
