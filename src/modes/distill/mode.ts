import { ConfigError } from "../../core/errors.js";
import { fingerprint } from "../../model/fingerprint.js";
import { blocksAndHead, type LanguageModel } from "../../model/language-model.js";
import { sizeOf } from "../../model/model.js";
import { trainingMemory } from "../../runtime/memory.js";
import { teacherLogits } from "../../train/objectives.js";
import { epochOrder } from "../../train/order.js";
import { chunkRows, TrainableModel } from "../../train/trainable-model.js";
import { keysToLearn, type Learns } from "../keys-to-learn.js";
import type { Mode } from "../mode.js";
import { meanLoss, planTraining, requireChanged, splitTraining } from "../training.js";
import { type DistillConfig, distillSchema } from "./config.js";
import { distilled, type Student } from "./course.js";

const DEFAULTS = { tokens: 1e6, batchTokens: 512, autoScale: 0.25, validations: 10 };

export const distill: Mode<DistillConfig, undefined, LanguageModel> = {
  name: "distill",
  schema: distillSchema,

  plan(model, config, context) {
    const { teacher, seqLen, memoryBudget } = context;
    requireChanged("distill", model, teacher);
    if (config.augment?.length || config.temperature)
      throw new ConfigError("distill.augment and distill.temperature are for imported ONNX models. Leave them out.");
    const { vocabSize } = model.head.spec;
    keysToLearn("distill", config.keys_to_learn, model, "model");
    const { summary, notes, batchSize } = planTraining("distill", config, context, DEFAULTS);
    const units = blocksAndHead(model).map(({ parts }) => trainingMemory(parts, batchSize, seqLen));
    const held = Math.min(
      memoryBudget,
      units.reduce((sum, unit) => sum + unit.held, 16 * vocabSize * model.head.spec.hiddenSize),
    );
    const logits = 10 * 4 * vocabSize * Math.min(chunkRows(vocabSize), batchSize * seqLen);
    const cached = Math.min(memoryBudget / 2, 4 * sizeOf(teacher).parameters);
    const memoryBytes = held + cached + logits + Math.max(...units.map(({ working }) => working));
    const { parameters, weight_bytes: savedBytes } = sizeOf(model);
    // The best weights, and two checkpoints with both moments.
    const workBytes = 28 * parameters + Math.max(0, 16 * parameters - memoryBudget);
    return {
      model,
      summary: `${summary}, on the teacher's logits`,
      notes,
      calibrates: true,
      memoryBytes,
      savedBytes,
      workBytes,
    };
  },

  async apply(model, config, context) {
    const plan = planTraining("distill", config, context, DEFAULTS);
    const data = splitTraining(await context.training(), plan);
    const stage = await context.openStage(data, plan.steps, context.seed, await fingerprint(context.teacher));
    const { training, validation } = data;
    const objective = teacherLogits(context, context.teacher, context.memoryBudget / 2);
    const batchAt = epochOrder(training.length, context.seed, "distill");
    const open = async (own: LanguageModel, learns: Learns): Promise<Student<LanguageModel>> => {
      const trainable = await TrainableModel.open(context, own, objective, learns);
      return {
        groups: trainable.groups,
        accumulate: (place, weight) => trainable.accumulate(training[batchAt(place)], weight),
        validate: () =>
          meanLoss(
            validation.map(({ ids }) => ids.length),
            (batch) => trainable.loss(validation[batch]),
          ),
        finish: () => trainable.finish(),
        free: () => trainable.free(),
      };
    };
    return distilled(context, stage, {
      model,
      learns: keysToLearn("distill", config.keys_to_learn, model, "model"),
      settings: plan,
      open,
    });
  },
};
