import { ConfigError } from "../../core/errors.js";
import { hashOf } from "../../core/hash.js";
import { toBatches } from "../../data/batches.js";
import { type Model, sizeOf } from "../../model/model.js";
import type { SubBlock } from "../../model/sub-block.js";
import { streamBlocks } from "../../runtime/block-streaming.js";
import { batchMemory, partBytes, trainingMemory } from "../../runtime/memory.js";
import { BATCH_TOKENS } from "../../runtime/stream.js";
import { chunkRows } from "../../train/trainable-model.js";
import type { Mode, PlanContext } from "../mode.js";
import { type PruneConfig, pruneSchema } from "./config.js";
import { describeChanges } from "./describe.js";
import { narrowEnds } from "./ends.js";
import { gradientImportance } from "./gradient-importance.js";
import { operationsOf } from "./operations.js";
import { assemblePruned, fits, isKept, type Outline, outlineModel, sizesOf } from "./outline.js";
import { prunePart } from "./part.js";
import { chooseOutline, surveyModel } from "./survey.js";
import { resolveTargets } from "./targets.js";

export function memoryOf(
  model: Model,
  config: PruneConfig,
  { calibrationTokens, seqLen, memoryBudget }: PlanContext,
): number {
  const needs = model.blocks
    .flatMap(({ parts }) => parts)
    .map((part) => {
      const inner = part.weights[`${part.sites[1].layers[0]}.weight`].shape[1];
      const activations = 4 * calibrationTokens * (2 * inner + 3 * part.spec.hiddenSize);
      return 4 * partBytes(part) + batchMemory(part, seqLen) + 7 * 4 * inner ** 2 + Math.min(activations, memoryBudget);
    });
  if (config.importance !== "gradient") return Math.max(...needs);
  const { vocabSize } = model.head.spec;
  const backward = Math.max(
    ...model.blocks.map(({ parts }) => trainingMemory(parts, 1, Math.max(seqLen, BATCH_TOKENS)).working),
  );
  const logits = 8 * 4 * vocabSize * Math.min(chunkRows(vocabSize), Math.max(seqLen, BATCH_TOKENS));
  return Math.max(...needs, Math.min(memoryBudget, 6 * sizeOf(model).parameters) + backward + logits);
}

export const prune: Mode<PruneConfig, Outline> = {
  name: "prune",
  schema: pruneSchema,

  plan(model, config, context) {
    const targets = resolveTargets(model, config, context);
    const outline = chooseOutline(model, targets);
    if (!outline.channels && hashOf(outline.layers) === hashOf(sizesOf(model))) {
      const remedy =
        "Give a smaller prune.ffn_size, kv_heads, heads, hidden_size, depth, attention_layers or ffn_layers, " +
        "or prune.drop_layers.";
      throw new ConfigError(["prune has nothing to cut.", ...targets.notes, remedy].join(" "));
    }
    const pruned = outlineModel(model, outline);
    const changes = describeChanges(model, pruned).join(", ") || "the sizes given";
    return {
      model: pruned,
      summary: `${changes}, by ${config.importance} importance${config.refit ? " with refitting" : ""}`,
      notes: targets.notes,
      calibrates: true,
      memoryBytes: memoryOf(model, config, context),
    };
  },

  async apply(model, config, context) {
    const targets = resolveTargets(model, config, context);
    const samples = await context.calibration();
    const batches = toBatches(samples, BATCH_TOKENS);
    const stage = await context.openStage(samples, targets, context.seed);
    const ranks = targets.hiddenSize < model.head.spec.hiddenSize || Object.values(targets.keep).some(Boolean);
    const survey = ranks ? await stage.remember("survey", () => surveyModel(context, model, batches)) : undefined;
    const gradients =
      config.importance === "gradient"
        ? await stage.remember("gradients", () => gradientImportance(context, model, batches))
        : undefined;

    const outline = chooseOutline(model, targets, gradients ?? survey);
    const operations = operationsOf(model, outline, context.seed, survey, gradients);
    const energy = survey?.energy[model.blocks.length][0];
    const ends = outline.channels && energy ? await narrowEnds(model, outline.channels, energy) : model;
    const done = await streamBlocks(context, stage, {
      title: "Pruning",
      blocks: model.blocks.filter((_, layer) => isKept(outline.layers[layer])),
      streams: (config.refit ? [model, ends] : [model]).map(({ embedding }) => ({ embedding, batches })),
      async rewrite(block, streams, index) {
        const parts: SubBlock[] = [];
        for (const operation of operations[index])
          parts.push(await prunePart(context.backend, config, operation, streams));
        return { block: { ...block, parts }, report: null };
      },
    });
    const kept = done.map(({ block }) => block.parts);
    const layers = outline.layers.map(({ heads, kvHeads, ffn }) => ({ heads, kv_heads: kvHeads, ffn_size: ffn }));
    return {
      model: assemblePruned(model, outline, kept, { embedding: ends.embedding, head: ends.head }),
      state: outline,
      report: { hidden_size: targets.hiddenSize, layers },
    };
  },

  // Given a model that the outline is not of, `restore` reports the mismatch by the shapes that come out.
  restore: (model, _config, outline) => (fits(outline, model) ? outlineModel(model, outline) : model),
};
