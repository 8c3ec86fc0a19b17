import type { Values } from "../../backends/backend.js";
import type { Batch } from "../../data/batches.js";
import type { Block } from "../../model/model.js";
import { HIDDEN, POSITIONS, type SubBlock } from "../../model/sub-block.js";
import type { Stage } from "../../runtime/stage.js";
import { type Engine, positionsOf } from "../../runtime/stream.js";
import { type Floats, scalar } from "../../tensor/tensor.js";
import { type CurvePoint, type TrainingSettings, train } from "../../train/loop.js";
import { type BlockLoss, blockLoss, TARGET } from "../../train/losses.js";
import { epochOrder } from "../../train/order.js";
import { Unit } from "../../train/unit.js";
import type { Learns } from "../keys-to-learn.js";
import { meanLoss } from "../training.js";

/** What a block is to map to what, for each batch: first those for training, then those for validation. */
export interface Examples {
  training: readonly Batch[];
  validation: readonly Batch[];
  input(batch: number): Promise<Floats>;
  target(batch: number): Promise<Floats>;
}

export interface BlockTraining extends TrainingSettings {
  loss: BlockLoss;
  learns: Learns;
  seed: number;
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
export async function trainBlock(
  engine: Engine,
  stage: Stage,
  { prefix, parts }: Block,
  index: number,
  examples: Examples,
  settings: BlockTraining,
): Promise<{ parts: readonly SubBlock[]; report: BlockReport }> {
  const { training, validation } = examples;
  const open = (own: readonly SubBlock[], learns: Learns): Promise<Unit> =>
    Unit.open(engine, own, {
      learns: (name, part) => learns(prefix + name, part),
      loss(g, output, positions) {
        const target = g.input(TARGET, { dtype: "float32", shape: ["tokens", parts[0].spec.hiddenSize] });
        return blockLoss(g, settings.loss, output, target, positions);
      },
    });
  const feeds = async (batch: number): Promise<Values> => ({
    [HIDDEN]: await examples.input(batch),
    [TARGET]: await examples.target(batch),
    [POSITIONS]: positionsOf(training[batch] ?? validation[batch - training.length]),
  });
  const validate = (unit: Unit): Promise<number> =>
    meanLoss(validation, async (batch) => (await unit.forward(await feeds(training.length + batch))).data[0]);
  const lossAsStored = async (own: readonly SubBlock[]): Promise<number> => {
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
  const batchAt = epochOrder(training.length, settings.seed, `bypass ${index}`);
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
