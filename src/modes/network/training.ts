/** What bypass and distill have in common on an imported model. */
import { InputError, UnsupportedError } from "../../core/errors.js";
import { type ExampleBatch, exampleBatches } from "../../data/examples/source.js";
import { sizeOf } from "../../model/model.js";
import { type Network, type NetworkPart, shapeIn, wiringOf } from "../../model/network.js";
import { layersOf } from "../../model/network-layers.js";
import { activationBytes } from "../../runtime/network-stream.js";
import { sameShape } from "../../tensor/tensor.js";
import { Unit, type UnitOptions } from "../../train/unit.js";
import { keysToLearn, type Learns } from "../keys-to-learn.js";
import type { PlanContext } from "../mode.js";
import { planTraining, type TrainingConfig, type TrainingDefaults, type TrainingPlan } from "../training.js";

/** A batch whose values pass these bytes leaves the cache and runs slower, so a step is made of several. */
const BATCH_BYTES = 1 << 25;
const STEP = { samples: 64, batches: 8 };
const VALIDATION_SAMPLES = 512;

/** Here a token is an example. */
export function planNetworkTraining(
  mode: string,
  config: TrainingConfig,
  network: Network,
  context: PlanContext<Network>,
  defaults: Pick<TrainingDefaults, "tokens" | "autoScale" | "validations">,
): TrainingPlan & { memoryBytes: number } {
  context.examples();
  const [{ batch, fixed }, { all }] = [network.trial, activationBytes(context.teacher)];
  if (fixed && (config.micro_batch_size ?? batch) !== batch)
    throw new InputError(
      `The model takes batches of ${batch} only. Leave ${mode}.micro_batch_size out, and set grad_accumulation_steps.`,
    );
  const size = fixed
    ? batch
    : (config.micro_batch_size ?? Math.min(STEP.samples, 2 ** Math.max(0, Math.floor(Math.log2(BATCH_BYTES / all)))));
  const accumulation =
    config.grad_accumulation_steps > 1 || config.micro_batch_size
      ? config.grad_accumulation_steps
      : Math.min(STEP.batches, Math.ceil(STEP.samples / size));
  const own = { ...config, grad_accumulation_steps: accumulation };
  const plan = planTraining(mode, own, context, {
    ...defaults,
    batchTokens: size,
    validationTokens: VALIDATION_SAMPLES,
    unit: "examples",
  });
  return {
    ...plan,
    batchSize: fixed ? batch : plan.batchSize,
    memoryBytes: 48 * sizeOf(network).parameters + 8 * size * all,
  };
}

/** Validation takes from the end of the pool. */
export function splitExamples(
  network: Network,
  plan: TrainingPlan,
  context: PlanContext,
): { training: number[]; validation: ExampleBatch[] } {
  const { indices } = context.examples().pool;
  return {
    training: indices.slice(0, plan.trainingSamples),
    validation: exampleBatches(indices.slice(-plan.validationSamples), plan.batchSize, network.trial.fixed),
  };
}

/** Running statistics, and constants that are only added or multiplied, are never trained. */
export function networkLearns(mode: string, keys: string | readonly string[], network: Network): Learns {
  const asked = keysToLearn(mode, keys, network, "model");
  const trainable = new Set([
    ...layersOf(wiringOf(network)).flatMap(({ weight, bias }) => [weight, bias]),
    ...network.graph.nodes.flatMap(({ op, inputs }) =>
      /Normalization$|^(PRelu|Conv|ConvTranspose|Gemm|MatMul)$/.test(op) ? inputs.slice(1, 3) : [],
    ),
  ]);
  return (name, part) => trainable.has(name) && asked(name, part);
}

/** Refuses a teacher that lacks one of these values of the student's. */
export function requireComparable(mode: string, names: readonly string[], student: Network, teacher: Network): void {
  const unlike = names.find((name) => {
    const [own, theirs, kept] = [shapeIn(student.graph, name), shapeIn(teacher.graph, name), student.lineage?.[name]];
    return (
      !own ||
      !theirs ||
      !sameShape(own.slice(1), (kept ? theirs.with(kept.axis, kept.indices.length) : theirs).slice(1))
    );
  });
  if (unlike !== undefined)
    throw new InputError(
      `${mode} needs a teacher that has the value ${unlike}, in the same shape. Use the model that mtcli made this one from.`,
    );
}

/** Finds an operator with no gradient from the graph alone. */
export function requireGradients(mode: string, part: NetworkPart, options: UnitOptions): void {
  try {
    Unit.check([part], options);
  } catch (error) {
    if (error instanceof UnsupportedError && /gradient/.test(error.message))
      error.message += ` Leave ${mode} out, or set ${mode}.keys_to_learn to any weights that come after it.`;
    throw error;
  }
}
