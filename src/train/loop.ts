import { RunError } from "../core/errors.js";
import { note } from "../core/monitor.js";
import type { Engine } from "../runtime/flow.js";
import type { Stage } from "../runtime/stage.js";
import { Checkpoint } from "./checkpoints.js";
import { Optimizer, type OptimizerSettings, type ParameterGroup } from "./optimizer.js";
import { rateAt, type Schedule } from "./schedule.js";

export { dropCheckpoints } from "./checkpoints.js";

export interface TrainingSettings extends OptimizerSettings, Schedule {
  /** Batches whose gradients go into one step. */
  accumulation: number;
  /** Steps between validations. The last step is always validated. */
  validateEvery: number;
}

/** Something to train. */
export interface Course {
  /** For messages: "block 3". */
  readonly title: string;
  /** What the names of its records in the stage start with. */
  readonly key: string;
  readonly groups: readonly ParameterGroup[];
  /** Adds `weight` times the gradients of the batch at that place in the data to the banks, and gives its loss. */
  accumulate(place: number, weight: number): Promise<number>;
  validate(): Promise<number>;
  /** Called with the number of steps done: once at the start, and after each. */
  onStep?(step: number): void;
}

export interface CurvePoint {
  step: number;
  /** The mean since the point before; null at step 0. */
  training: number | null;
  validation: number;
}

interface Position {
  step: number;
  best: CurvePoint;
  curve: CurvePoint[];
  /** The training losses since the last point. */
  recent: number[];
}

/** What a kill can cost. A clean stop saves at once. */
const SAVE_INTERVAL_MS = 60_000;

/**
 * Trains, and leaves in the banks the parameters that did best on validation, which may be those that it began with.
 * Run again after a stop, it goes on from its last checkpoint to the same bytes.
 */
export async function train(
  engine: Engine,
  stage: Stage,
  course: Course,
  settings: TrainingSettings,
): Promise<{ best: CurvePoint; curve: CurvePoint[] }> {
  const { key, groups } = course;
  const { steps, accumulation, validateEvery } = settings;
  const optimizer = new Optimizer(engine.backend, settings, groups);
  const latest = new Checkpoint<Position>(stage, key, "latest", groups, (parameter) => optimizer.stateOf(parameter));
  const kept = new Checkpoint<CurvePoint>(stage, key, "best", groups, ({ name }) => [name]);
  const requireFinite = (value: number, what: string, step: number): number => {
    if (Number.isFinite(value)) return value;
    throw new RunError(
      step === 0
        ? `The ${what} of ${course.title} is ${value} before any training, so the model or its teacher overflows ` +
            "float32. Check both with mtcli generate."
        : `The ${what} of ${course.title} became ${value} at step ${step}. ` +
            `The last good checkpoint is kept in ${stage.folder}. Set a lower learning_rate.`,
    );
  };

  const resumed = await resume(latest, kept);
  if (resumed) note(engine, `Resuming ${course.title} after step ${resumed.step} of ${steps}.`);
  const begin = async (): Promise<Position> => {
    const best = { step: 0, training: null, validation: requireFinite(await course.validate(), "validation loss", 0) };
    await kept.save(best);
    return { step: 0, best, curve: [best], recent: [] };
  };
  let position = resumed ?? (await begin());
  let savedAt = performance.now();
  const save = async (): Promise<void> => {
    await latest.save(position);
    savedAt = performance.now();
  };

  try {
    // The engine checks for a stop only while it computes a loss, so the state is always that of a whole step.
    for (;;) {
      const { step, recent, curve } = position;
      course.onStep?.(step);
      if (recent.length > 0 && (step % validateEvery === 0 || step === steps)) {
        const validation = requireFinite(await course.validate(), "validation loss", step);
        const point = { step, training: recent.reduce((sum, loss) => sum + loss, 0) / recent.length, validation };
        const improved = validation < position.best.validation;
        if (improved) await kept.save(point);
        position = { step, best: improved ? point : position.best, curve: [...curve, point], recent: [] };
      }
      if (step === steps) break;
      if (performance.now() - savedAt > SAVE_INTERVAL_MS) await save();

      let loss = 0;
      for (let i = 0; i < accumulation; i++) loss += await course.accumulate(step * accumulation + i, 1 / accumulation);
      requireFinite(loss, "loss", step + 1);
      const norm = requireFinite(await optimizer.gradientNorm(), "gradient", step + 1);
      await optimizer.update(step + 1, rateAt(settings, step + 1), norm);
      position = { ...position, step: step + 1, recent: [...position.recent, loss / accumulation] };
    }
  } catch (error) {
    if (engine.signal?.aborted && error === engine.signal.reason) await save();
    throw error;
  }

  if (position.best.step === steps) return position;
  const best = await kept.find();
  if (!best) throw new RunError(`The best weights of ${course.title} are gone from ${stage.folder}. Run it again.`);
  await kept.restore(best);
  return position;
}

/** Puts back the latest whole checkpoint, provided that the best parameters that go with it are there too. */
async function resume(latest: Checkpoint<Position>, kept: Checkpoint<CurvePoint>): Promise<Position | undefined> {
  const state = await latest.find();
  // A best from after the checkpoint is fine: the same steps will reach it again.
  const best = state && (await kept.find());
  if (!state || !best || best.data.step < state.data.best.step) return undefined;
  await latest.restore(state);
  return state.data;
}
