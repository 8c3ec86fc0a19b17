import { InputError } from "../../core/errors.js";
import { fingerprint } from "../../model/fingerprint.js";
import type { LanguageModel } from "../../model/language-model.js";
import { blockBytes, isSparse } from "../../model/model.js";
import type { SubBlock } from "../../model/sub-block.js";
import { streamBlocks } from "../../runtime/block-streaming.js";
import { partBytes, trainingMemory, widestPart } from "../../runtime/memory.js";
import { Stream } from "../../runtime/stream.js";
import { takeColumns } from "../../tensor/layout.js";
import type { Floats } from "../../tensor/tensor.js";
import { dropCheckpoints } from "../../train/loop.js";
import { keysToLearn } from "../keys-to-learn.js";
import type { Mode, PlanContext } from "../mode.js";
import { planTraining, requireChanged, splitTraining } from "../training.js";
import { checkpointKey, trainBlock } from "./block.js";
import { BYPASS_DEFAULTS, type BypassConfig, bypassSchema } from "./config.js";
import { streamLessons } from "./lessons.js";

function requireAligned(model: LanguageModel, { teacher, alignedWithTeacher }: PlanContext<LanguageModel>): void {
  if (alignedWithTeacher) return;
  const [own, theirs] = [model, teacher].map(
    ({ blocks, head }) => `${blocks.length} layers of hidden size ${head.spec.hiddenSize}`,
  );
  throw new InputError(
    `bypass cannot match this model's ${own} to the teacher's ${theirs}. Use the teacher that mtcli pruned it from, or distill.`,
  );
}

/**
 * The teacher's sub-blocks that each of the student's blocks stands for. A block takes over the dropped layers before
 * it, and the last block those after it too.
 */
function teacherParts(model: LanguageModel, teacher: LanguageModel): SubBlock[][] {
  const ends = model.blocks
    .map((_, index) => (model.lineage?.layers[index] ?? index) + 1)
    .with(-1, teacher.blocks.length);
  return ends.map((end, index) => teacher.blocks.slice(ends[index - 1] ?? 0, end).flatMap(({ parts }) => parts));
}

export const bypass: Mode<BypassConfig, undefined, LanguageModel> = {
  name: "bypass",
  schema: bypassSchema,
  sharedWork: (config) => (config.inputs === "teacher" ? config : undefined),

  plan(model, config, context) {
    const { teacher, seqLen, memoryBudget, activationBudget } = context;
    requireChanged("bypass", model, teacher);
    requireAligned(model, context);
    keysToLearn("bypass", config.keys_to_learn, model, "blocks");
    const { summary, notes, trainingSamples, validationSamples, batchSize } = planTraining(
      "bypass",
      config,
      context,
      BYPASS_DEFAULTS,
    );
    const streams = 2 * 4 * (trainingSamples + validationSamples) * seqLen * teacher.head.spec.hiddenSize;
    const training = model.blocks.map(({ parts }) => {
      const { held, working } = trainingMemory(parts, batchSize, seqLen);
      return working + Math.min(held, memoryBudget);
    });
    return {
      model,
      summary: `${summary} for each block, on the ${config.inputs}'s inputs`,
      notes,
      calibrates: true,
      memoryBytes: Math.max(widestPart(teacher, seqLen), ...training) + Math.min(streams, activationBudget),
      savedBytes: blockBytes(model),
      // Two sets of saved streams, and checkpoints of one block: its best weights, and two with both moments.
      workBytes:
        2 * streams +
        Math.max(0, streams - activationBudget) +
        7 * Math.max(...model.blocks.map(({ parts }) => parts.reduce((sum, part) => sum + partBytes(part), 0))),
    };
  },

  async apply(model, config, context) {
    const { teacher, seed } = context;
    const plan = planTraining("bypass", config, context, BYPASS_DEFAULTS);
    const settings = {
      ...plan,
      seed,
      keepsZeros: isSparse(model),
      learns: keysToLearn("bypass", config.keys_to_learn, model, "blocks"),
    };
    const data = splitTraining(await context.training(), plan);
    const batches = [...data.training, ...data.validation];
    const stage = await context.openStage(batches, plan.steps, seed, await fingerprint(teacher), model.lineage);
    const imitated = teacherParts(model, teacher);
    const channels = model.lineage?.channels;
    const read = async (stream: Stream, batch: number, isTeachers: boolean): Promise<Floats> => {
      const hidden = await stream.hidden(batch).read();
      return isTeachers && channels ? takeColumns(hidden, channels) : hidden;
    };
    const onTeacher = config.inputs === "teacher";
    const pass = async (_: unknown, [inputs, targets]: readonly Stream[], index: number): Promise<void> => {
      await targets.advanceThrough(imitated[index]);
      await inputs.follow(targets);
    };

    const done = await streamBlocks(context, stage, {
      title: "Training blocks",
      blocks: model.blocks,
      streams: [onTeacher ? teacher : model, teacher].map(({ embedding }) => Stream.source(embedding, batches)),
      pass: onTeacher ? pass : undefined,
      saved: (index) => dropCheckpoints(stage, checkpointKey(index)),
      async rewrite(block, [inputs, targets], index) {
        await targets.advanceThrough(imitated[index]);
        const streams = {
          input: (batch: number) => read(inputs, batch, onTeacher),
          target: (batch: number) => read(targets, batch, true),
        };
        const lessons = streamLessons(data, streams, config.loss, model.head.spec.hiddenSize);
        const trained =
          block.parts.length > 0 ? await trainBlock(context, stage, block, index, lessons, settings) : undefined;
        const parts = trained?.parts ?? [];
        if (index < model.blocks.length - 1) await (onTeacher ? inputs.follow(targets) : inputs.advanceThrough(parts));
        return { block: { ...block, parts }, report: trained ? [trained.report] : [] };
      },
    });
    return {
      model: { ...model, blocks: done.map(({ block }) => block) },
      report: { steps: plan.steps, loss: config.loss, blocks: done.flatMap(({ report }) => report) },
    };
  },
};
