/** Distilling a whole model of either kind: train, keep the result only if it is better as stored, and save it. */
import { note, warn } from "../../core/monitor.js";
import { type Model, weightsOf, withWeights } from "../../model/model.js";
import type { Engine } from "../../runtime/flow.js";
import { savedTensors, savedWeight } from "../../runtime/saved-weights.js";
import type { Saved, Stage } from "../../runtime/stage.js";
import { type Course, dropCheckpoints, type TrainingSettings, train } from "../../train/loop.js";
import type { Learns } from "../keys-to-learn.js";
import type { ModeResult } from "../mode.js";
import { showingSteps, type TrainingReport } from "../training.js";

/** A model in trainable form, with its data. */
export interface Student<M extends Model> extends Pick<Course, "groups" | "accumulate" | "validate"> {
  finish(): Promise<M>;
  free(): Promise<void>;
}

export interface Lesson<M extends Model> {
  model: M;
  learns: Learns;
  settings: TrainingSettings;
  open(model: M, learns: Learns): Promise<Student<M>>;
}

const KEY = "training";

/**
 * The noise that Adam's steps add to the loss grows with the square of the rate, and must stay below the loss that is
 * to be trained away. So below this loss at the start, the automatic rate falls with its root.
 */
const FULL_RATE_LOSS = 0.5;

interface Outcome {
  /** The weights that changed. */
  names: string[];
  /** `after` is of the weights as they are stored, and is never above `before`. */
  report: TrainingReport;
}

async function distillInto<M extends Model>(
  engine: Engine,
  stage: Stage,
  { model, learns, settings, open }: Lesson<M>,
): Promise<Saved<Outcome>> {
  const student = await open(model, learns);
  const autoScale = settings.autoScale * Math.min(1, Math.sqrt(Math.max(0, await student.validate()) / FULL_RATE_LOSS));
  const { best, curve } = await train(
    engine,
    stage,
    { ...student, title: "the distillation", key: KEY, onStep: showingSteps(engine, "Distilling", settings.steps) },
    { ...settings, autoScale },
  );
  const trained = best.step > 0 ? await student.finish() : model;
  await student.free();

  // Rounding to the stored type can cost more than a small gain was worth.
  const lossAsStored = async (): Promise<number> => {
    const frozen = await open(trained, () => false);
    return frozen.validate().finally(frozen.free);
  };
  const before = curve[0].validation;
  const after = best.step > 0 ? await lossAsStored() : before;
  const improved = after < before;
  const given = weightsOf(model);
  const changed = improved ? [...weightsOf(trained)].filter(([name, weight]) => weight !== given.get(name)) : [];
  const report = {
    steps: settings.steps,
    before,
    after: improved ? after : before,
    best_step: improved ? best.step : 0,
    curve,
  };
  const tensors = changed.flatMap(([name, weight]) => savedTensors(name, weight));
  return stage.save("result", { names: changed.map(([name]) => name), report }, tensors);
}

export async function distilled<M extends Model>(
  engine: Engine,
  stage: Stage,
  lesson: Lesson<M>,
): Promise<ModeResult<undefined, M>> {
  let saved = await stage.load<Outcome>("result");
  if (saved) note(engine, "Distilling: the result is taken from an earlier run.");
  saved ??= await distillInto(engine, stage, lesson);
  await dropCheckpoints(stage, KEY);

  const { names, report } = saved.data;
  if (names.length === 0)
    warn(
      engine,
      "distill found nothing better than the model that it was given. A lower distill.learning_rate, or more data, may.",
    );
  const trained = [...weightsOf(lesson.model)]
    .filter(([name]) => names.includes(name))
    .map(([name, { shape, encoding }]) => [name, savedWeight(name, shape, encoding, saved.tensors)] as const);
  return { model: withWeights(lesson.model, new Map(trained)), report };
}
