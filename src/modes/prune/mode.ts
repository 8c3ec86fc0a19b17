import { ConfigError } from "../../core/errors.js";
import { hashOf } from "../../core/hash.js";
import { toBatches } from "../../data/batches.js";
import type { LanguageModel } from "../../model/language-model.js";
import { blockBytes } from "../../model/model.js";
import type { SubBlock } from "../../model/sub-block.js";
import { streamBlocks } from "../../runtime/block-streaming.js";
import { BATCH_TOKENS, Stream } from "../../runtime/stream.js";
import type { Mode } from "../mode.js";
import { type PruneConfig, pruneSchema } from "./config.js";
import { describeChanges } from "./describe.js";
import { narrowEnds } from "./ends.js";
import { gradientImportance } from "./gradient-importance.js";
import { pruningMemory } from "./memory.js";
import { operationsOf } from "./operations.js";
import { assemblePruned, fits, isKept, type Outline, outlineModel, sizesOf } from "./outline.js";
import { type ExpertReport, prunePart } from "./part.js";
import { chooseOutline, surveyModel } from "./survey.js";
import { resolveTargets } from "./targets.js";

export const prune: Mode<PruneConfig, Outline, LanguageModel> = {
  name: "prune",
  schema: pruneSchema,

  plan(model, config, context) {
    const targets = resolveTargets(model, config, context);
    const outline = chooseOutline(model, targets);
    if (!outline.channels && hashOf(outline.layers) === hashOf(sizesOf(model))) {
      const remedy =
        "Give a smaller prune.ffn_size, kv_heads, heads, experts, hidden_size, depth, attention_layers or ffn_layers, " +
        "or prune.drop_layers, linear_attention or linear_ffn.";
      throw new ConfigError(["prune has nothing to cut.", ...targets.notes, remedy].join(" "));
    }
    const pruned = outlineModel(model, outline);
    const changes = describeChanges(model, pruned).join(", ") || "the sizes given";
    return {
      model: pruned,
      summary: `${changes}, by ${config.importance} importance${config.refit ? " with refitting" : ""}`,
      notes: targets.notes,
      calibrates: true,
      memoryBytes: pruningMemory(model, config, context),
      savedBytes: blockBytes(pruned),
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
      streams: (config.refit ? [model, ends] : [model]).map(({ embedding }) => Stream.source(embedding, batches)),
      async rewrite(block, streams, index) {
        const parts: SubBlock[] = [];
        let report: ExpertReport | null = null;
        for (const operation of operations[index]) {
          const { part, experts } = await prunePart(context.backend, config, operation, streams);
          parts.push(part);
          report = experts ?? report;
        }
        return { block: { ...block, parts }, report };
      },
    });
    const kept = done.map(({ block }) => block.parts);
    const layers = outline.layers.map(({ heads, kvHeads, ffn, ...rest }) => ({
      heads,
      kv_heads: kvHeads,
      ffn_size: ffn,
      ...Object.fromEntries(Object.entries(rest).filter(([, value]) => value)),
    }));
    const stayed = [...layers.keys()].filter((layer) => isKept(outline.layers[layer]));
    const experts = done.flatMap(({ report }, index) => (report ? [{ layer: stayed[index], ...report }] : []));
    return {
      model: assemblePruned(model, outline, kept, { embedding: ends.embedding, head: ends.head }),
      state: outline,
      report: { hidden_size: targets.hiddenSize, layers, ...(experts.length > 0 && { experts }) },
    };
  },

  // Given a model that the outline is not of, `restore` reports the mismatch by the shapes that come out.
  restore: (model, _config, outline) => (fits(outline, model) ? outlineModel(model, outline) : model),
};
