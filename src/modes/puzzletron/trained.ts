/** Puzzle's bypass-trained candidates: a variant learns, by itself, to give the teacher's output for the teacher's input. */
import type { Batch } from "../../data/batches.js";
import type { LanguageModel } from "../../model/language-model.js";
import { OUTPUT, type SubBlock } from "../../model/sub-block.js";
import type { Stage } from "../../runtime/stage.js";
import { dropCheckpoints } from "../../train/loop.js";
import { checkpointKey, trainBlock } from "../bypass/block.js";
import { BYPASS_DEFAULTS, type BypassConfig } from "../bypass/config.js";
import { streamLessons } from "../bypass/lessons.js";
import { keysToLearn, type Learns } from "../keys-to-learn.js";
import type { ModeContext, PlanContext } from "../mode.js";
import type { Side } from "../refit.js";
import { planTraining, splitTraining, type TrainingPlan } from "../training.js";
import type { Slot } from "./space.js";

export interface Coach {
  /** What the teacher's stream must run on. */
  batches: Batch[];
  /** `number` is different for every variant in the library. */
  train(variant: SubBlock, slot: Slot, teacher: Side, stage: Stage, number: number): Promise<SubBlock>;
}

/** Throws for settings that cannot work, and names them by their keys under puzzletron. */
export function planCoaching(
  model: LanguageModel,
  config: BypassConfig,
  context: PlanContext,
): TrainingPlan & { learns: Learns } {
  return {
    ...planTraining("puzzletron.bypass", config, context, BYPASS_DEFAULTS),
    learns: keysToLearn("puzzletron.bypass", config.keys_to_learn, model, "blocks"),
  };
}

export async function coachFor(model: LanguageModel, config: BypassConfig, context: ModeContext): Promise<Coach> {
  const settings = { ...planCoaching(model, config, context), seed: context.seed };
  const data = splitTraining(await context.training(), settings);
  return {
    batches: [...data.training, ...data.validation],
    async train(variant, { prefix }, teacher, stage, number) {
      const streams = {
        input: (batch: number) => teacher.stream.hidden(batch).read(),
        target: (batch: number) => teacher.stream.value(batch, teacher, OUTPUT),
      };
      const lessons = streamLessons(data, streams, config.loss, variant.spec.hiddenSize);
      const { parts } = await trainBlock(context, stage, { prefix, parts: [variant] }, number, lessons, settings);
      await dropCheckpoints(stage, checkpointKey(number));
      return parts[0];
    },
  };
}
