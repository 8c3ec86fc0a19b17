import { z } from "zod";
import { note, startTask } from "../../core/monitor.js";
import type { Batch } from "../../data/batches.js";
import { weightFromTensors, weightToTensors } from "../../formats/hf/weights.js";
import type { FileTensor } from "../../formats/safetensors.js";
import { fingerprint } from "../../model/fingerprint.js";
import { blocksAndHead, type Model, sizeOf, weightsOf, withWeights } from "../../model/model.js";
import { trainingMemory } from "../../runtime/memory.js";
import type { Saved, Stage } from "../../runtime/stage.js";
import { type CurvePoint, dropCheckpoints, train } from "../../train/loop.js";
import { teacherLogits } from "../../train/objectives.js";
import { epochOrder } from "../../train/order.js";
import { chunkRows, TrainableModel } from "../../train/trainable-model.js";
import { keysToLearn, type Learns } from "../keys-to-learn.js";
import type { Mode, ModeContext } from "../mode.js";
import { meanLoss, planTraining, requireChanged, splitTraining, type TrainingPlan, trainingKeys } from "../training.js";

const schema = z.strictObject({
  ...trainingKeys,
  keys_to_learn: trainingKeys.keys_to_learn.unwrap().default("entire_model"),
});

const DEFAULTS = { tokens: 1e6, batchTokens: 512, autoScale: 0.25, validations: 10 };
const KEY = "training";

interface Outcome {
  /** The weights that changed. */
  names: string[];
  /** KL on validation. `after` is of the weights as they are stored, and is never above `before`. */
  report: { steps: number; before: number; after: number; best_step: number; curve: CurvePoint[] };
}

async function distillInto(
  stage: Stage,
  model: Model,
  learns: Learns,
  plan: TrainingPlan,
  { training, validation }: Record<"training" | "validation", Batch[]>,
  context: ModeContext,
): Promise<Saved<Outcome>> {
  const objective = teacherLogits(context, context.teacher, context.memoryBudget / 2);
  const student = await TrainableModel.open(context, model, objective, learns);
  const validate = (own: TrainableModel): Promise<number> =>
    meanLoss(validation, (batch) => own.loss(validation[batch]));
  const lossAsStored = async (own: Model): Promise<number> => {
    const frozen = await TrainableModel.open(context, own, objective, () => false);
    return validate(frozen).finally(() => frozen.free());
  };
  const batchAt = epochOrder(training.length, context.seed, "distill");
  let advance: (() => void) | undefined;
  const course = {
    title: "the distillation",
    key: KEY,
    groups: student.groups,
    accumulate: (place: number, weight: number) => student.accumulate(training[batchAt(place)], weight),
    validate: () => validate(student),
    onStep(step: number): void {
      if (advance) advance();
      else advance = startTask(context, "Distilling", plan.steps, "steps", step);
    },
  };
  const { best, curve } = await train(context, stage, course, plan);
  const trained = best.step > 0 ? await student.finish() : model;
  await student.free();

  // Rounding to the stored type can cost more than a small gain was worth.
  const before = curve[0].validation;
  const after = best.step > 0 ? await lossAsStored(trained) : before;
  const improved = after < before;
  const given = weightsOf(model);
  const changed = improved ? [...weightsOf(trained)].filter(([name, weight]) => weight !== given.get(name)) : [];
  const report = {
    steps: plan.steps,
    before,
    after: improved ? after : before,
    best_step: improved ? best.step : 0,
    curve,
  };
  const tensors = changed.flatMap(([name, weight]) => weightToTensors(name, weight));
  return stage.save("result", { names: changed.map(([name]) => name), report }, tensors);
}

export const distill: Mode<z.infer<typeof schema>, undefined> = {
  name: "distill",
  schema,

  plan(model, config, context) {
    const { teacher, seqLen, memoryBudget } = context;
    requireChanged("distill", model, teacher);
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
    return { model, summary: `${summary}, on the teacher's logits`, notes, calibrates: true, memoryBytes };
  },

  async apply(model, config, context) {
    const plan = planTraining("distill", config, context, DEFAULTS);
    const data = splitTraining(await context.training(), plan);
    const stage = await context.openStage(data, plan.steps, context.seed, await fingerprint(context.teacher));
    let saved = await stage.load<Outcome>("result");
    if (saved) note(context, "Distilling: the result is taken from an earlier run.");
    saved ??= await distillInto(
      stage,
      model,
      keysToLearn("distill", config.keys_to_learn, model, "model"),
      plan,
      data,
      context,
    );
    await dropCheckpoints(stage, KEY);

    const { names, report } = saved.data;
    const take = (name: string): FileTensor => saved.tensors.get(name) as FileTensor;
    const trained = [...weightsOf(model)]
      .filter(([name]) => names.includes(name))
      .map(([name, { shape, encoding }]) => [name, weightFromTensors(name, shape, encoding, take)] as const);
    return { model: withWeights(model, new Map(trained)), report };
  },
};
