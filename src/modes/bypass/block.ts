import type { Block } from "../../model/model.js";
import type { Part } from "../../model/part.js";
import type { Engine } from "../../runtime/flow.js";
import type { Stage } from "../../runtime/stage.js";
import { scalar } from "../../tensor/tensor.js";
import { type CurvePoint, type TrainingSettings, train } from "../../train/loop.js";
import { epochOrder } from "../../train/order.js";
import { Unit } from "../../train/unit.js";
import type { Learns } from "../keys-to-learn.js";
import { meanLoss } from "../training.js";
import type { Lessons } from "./lessons.js";

export interface BlockTraining extends TrainingSettings {
  learns: Learns;
  seed: number;
  keepsZeros?: boolean;
}

export interface BlockReport {
  block: number;
  /** On validation. `after` is of the weights as they are stored, and is never above `before`. */
  before: number;
  after: number;
  /** 0 when the block was left as it came. */
  best_step: number;
  curve: CurvePoint[];
}

/** A loss below this is float32 noise: the block, and all before it, are the teacher's. */
const EXACT = 1e-11;

export const checkpointKey = (index: number): string => `training-${index}`;

/** Trains one block by itself. No gradient leaves it. */
export async function trainBlock<P extends Part>(
  engine: Engine,
  stage: Stage,
  { prefix, parts }: Block<P>,
  index: number,
  { training, validation, feeds, loss }: Lessons,
  settings: BlockTraining,
): Promise<{ parts: readonly P[]; report: BlockReport }> {
  const open = (own: readonly P[], learns: Learns): Promise<Unit<P>> =>
    Unit.open(engine, own, {
      learns: (name, part) => learns(prefix + name, part),
      loss,
      keepsZeros: settings.keepsZeros,
    });
  const validate = (unit: Unit<P>): Promise<number> =>
    meanLoss(validation, async (batch) => (await unit.forward(await feeds(training + batch))).data[0]);
  const lossAsStored = async (own: readonly P[]): Promise<number> => {
    const frozen = await open(own, () => false);
    return validate(frozen).finally(() => frozen.bank.clear());
  };

  const before = await lossAsStored(parts);
  const unchanged = { parts, report: { block: index, before, after: before, best_step: 0, curve: [] } };
  const learnsAny = parts.some((part) =>
    Object.keys(part.weights).some((name) => settings.learns(prefix + name, part)),
  );
  if (!learnsAny || before < EXACT) return unchanged;

  const unit = await open(parts, settings.learns);
  const batchAt = epochOrder(training, settings.seed, `bypass ${index}`);
  const course = {
    title: `block ${index}`,
    key: checkpointKey(index),
    groups: [unit],
    accumulate: async (place: number, weight: number) =>
      (await unit.backward(await feeds(batchAt(place)), scalar(weight))).loss,
    validate: () => validate(unit),
  };
  const { best, curve } = await train(engine, stage, course, settings);
  const trained = await unit.finish();
  await unit.bank.clear();
  // Rounding to the stored type can cost more than a small gain was worth.
  const after = best.step > 0 ? await lossAsStored(trained) : before;
  if (!(after < before)) return { parts, report: { ...unchanged.report, curve } };
  return { parts: trained, report: { block: index, before, after, best_step: best.step, curve } };
}
