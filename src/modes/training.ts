/** What the modes that train have in common: their settings, and the steps and data that follow from them. */
import { z } from "zod";
import { ConfigError, InputError } from "../core/errors.js";
import { type Monitor, startTask } from "../core/monitor.js";
import { formatCount } from "../core/units.js";
import { type Batch, toBatches } from "../data/batches.js";
import type { Model } from "../model/model.js";
import type { CurvePoint, TrainingSettings } from "../train/loop.js";
import type { PlanContext } from "./mode.js";

const count = z.number().min(1).transform(Math.round);
const beta = z.number().min(0).lt(1);

export const trainingKeys = {
  training_tokens: count.optional(),
  epochs: z.number().positive().optional(),
  keys_to_learn: z.union([z.string().min(1), z.array(z.string().min(1)).min(1)]).optional(),
  optimizer: z.enum(["adamw", "sgd"]).default("adamw"),
  learning_rate: z.union([z.number().positive(), z.literal("auto")]).default("auto"),
  betas: z.tuple([beta, beta]).default([0.9, 0.95]),
  weight_decay: z.number().min(0).default(0),
  grad_clip: z.number().positive().nullable().default(1),
  warmup_ratio: z.number().min(0).max(1).default(0.05),
  micro_batch_size: z.int().positive().optional(),
  grad_accumulation_steps: z.int().positive().default(1),
  validation_samples: z.int().positive().optional(),
  validate_every: z.int().positive().optional(),
};

export type TrainingConfig = z.infer<z.ZodObject<typeof trainingKeys>>;

/** What a mode uses where the config is silent. */
export interface TrainingDefaults {
  tokens: number;
  batchTokens: number;
  /** See OptimizerSettings. */
  autoScale: number;
  validations: number;
  validationTokens?: number;
  /** What is counted, where that is not tokens. */
  unit?: string;
}

const VALIDATION_TOKENS = 4096;

export interface TrainingPlan extends TrainingSettings {
  /** Sequences in a batch. */
  batchSize: number;
  validationSamples: number;
  /** How many different samples the steps draw on. */
  trainingSamples: number;
  /** For the plan: "256.0K tokens in 500 steps". */
  summary: string;
  notes: string[];
}

export function planTraining(
  mode: string,
  config: TrainingConfig,
  { seqLen, trainingTokens }: Pick<PlanContext, "seqLen" | "trainingTokens">,
  defaults: TrainingDefaults,
): TrainingPlan {
  if (config.training_tokens && config.epochs)
    throw new ConfigError(`Give ${mode}.training_tokens or ${mode}.epochs, not both.`);
  if (config.optimizer === "sgd" && config.learning_rate === "auto") {
    throw new ConfigError(`The automatic learning rate is for adamw. With sgd, set ${mode}.learning_rate.`);
  }
  const { validationTokens = VALIDATION_TOKENS, unit = "tokens" } = defaults;
  const available = Math.ceil(trainingTokens / seqLen);
  const validationSamples =
    config.validation_samples ?? Math.max(1, Math.min(Math.ceil(validationTokens / seqLen), Math.floor(available / 8)));
  const pool = available - validationSamples;
  if (pool < 1) {
    throw new InputError(
      `${mode} needs ${validationSamples + 1} samples or more, ${validationSamples} of them for validation, and the ` +
        `calibration ${unit === "tokens" ? `text gives ${available}. Give more text, or a shorter data.seq_len` : `data gives ${available}. Give more`}.`,
    );
  }

  const batchSize = Math.min(pool, config.micro_batch_size ?? Math.max(1, Math.floor(defaults.batchTokens / seqLen)));
  const accumulation = config.grad_accumulation_steps;
  const tokens = config.epochs ? config.epochs * pool * seqLen : (config.training_tokens ?? defaults.tokens);
  const steps = Math.ceil(tokens / (accumulation * batchSize * seqLen));
  const seen = steps * accumulation * batchSize;
  const repeats = `${mode} goes ${(seen / pool).toFixed(1)} times through its ${formatCount(pool * seqLen)} ${unit}; more data would do better.`;
  return {
    optimizer: config.optimizer,
    learningRate: config.learning_rate === "auto" ? undefined : config.learning_rate,
    autoScale: defaults.autoScale,
    betas: config.betas,
    weightDecay: config.weight_decay,
    clip: config.grad_clip,
    warmup: config.warmup_ratio,
    steps,
    accumulation,
    validateEvery: config.validate_every ?? Math.ceil(steps / defaults.validations),
    batchSize,
    validationSamples,
    trainingSamples: Math.min(pool, seen),
    summary: `${formatCount(seen * seqLen)} ${unit} in ${steps} steps`,
    notes: seen > 4 * pool && !config.epochs ? [repeats] : [],
  };
}

/** Validation takes from the end of the pool, furthest from the samples that earlier modes were fitted on. */
export function splitTraining(
  pool: readonly Int32Array[],
  plan: TrainingPlan,
): { training: Batch[]; validation: Batch[] } {
  const batchTokens = plan.batchSize * pool[0].length;
  // The pool may have one short window, and that alone would be a poor judge.
  const ordered = pool.toSorted((a, b) => a.length - b.length);
  const cut = ordered.length - plan.validationSamples;
  const training = ordered.slice(0, cut).toSorted((a, b) => b.length - a.length);
  return {
    training: toBatches(training.slice(0, plan.trainingSamples), batchTokens),
    validation: toBatches(ordered.slice(cut), batchTokens),
  };
}

/** The mean of a loss over batches of these sizes. */
export async function meanLoss(sizes: readonly number[], lossOf: (index: number) => Promise<number>): Promise<number> {
  let sum = 0;
  for (const [index, size] of sizes.entries()) sum += size * (await lossOf(index));
  return sum / sizes.reduce((total, size) => total + size, 0);
}

/** For the report of a mode that trains one whole: the loss on validation. */
export interface TrainingReport {
  steps: number;
  before: number;
  after: number;
  best_step: number;
  curve: CurvePoint[];
}

/** An `onStep` that shows progress. The task starts at the first call, since a resumed run starts late. */
export function showingSteps(monitor: Monitor, title: string, steps: number): (step: number) => void {
  let advance: (() => void) | undefined;
  return (step) => {
    if (advance) advance();
    else advance = startTask(monitor, title, steps, "steps", step);
  };
}

/** Refuses to train a model that is still its teacher, where every loss would be 0. */
export function requireChanged(mode: string, model: Model, teacher: Model): void {
  if (model !== teacher) return;
  const cuts = model.kind === "network" ? "fastnas" : "prune";
  throw new ConfigError(
    `${mode} repairs what an earlier mode changed, and this model is still its own teacher. ` +
      `Put ${cuts} or quantize before it, as in 'modes=[${cuts},${mode}]', or name the original with teacher=FOLDER.`,
  );
}
