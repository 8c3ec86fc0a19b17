import { hashOf } from "../../core/hash.js";
import { note, warn } from "../../core/monitor.js";
import { formatCount } from "../../core/units.js";
import type { MaskedSample } from "../../data/conversation.js";
import type { DraftData } from "../../data/draft-data.js";
import { draftLayouts } from "../../formats/draft/folder.js";
import { weightFromTensors, weightToTensors } from "../../formats/hf/weights.js";
import type { FileTensor } from "../../formats/safetensors.js";
import { type DraftSpec, headRows, layersOf } from "../../model/drafts/spec.js";
import { structureOf } from "../../model/drafts/structure.js";
import { fingerprint } from "../../model/fingerprint.js";
import type { LanguageModel } from "../../model/language-model.js";
import { floatDTypeOf } from "../../model/weight.js";
import { requireRewindable } from "../../runtime/drafts/draft.js";
import { decodingMemory } from "../../runtime/memory.js";
import { ModelRunner } from "../../runtime/model-runner.js";
import { readTextModel, withinOneDocument } from "../../runtime/text-model.js";
import { elementCount } from "../../tensor/tensor.js";
import { dropCheckpoints } from "../../train/loop.js";
import type { Mode } from "../mode.js";
import { planTraining, type TrainingPlan, type TrainingReport } from "../training.js";
import {
  DEFAULT_TRAINING_TOKENS,
  generatedTokens,
  responseTokens,
  type SpeculativeConfig,
  speculativeSchema,
} from "./config.js";
import { COURSE_KEY, trainDraft } from "./course.js";
import { usualAnchors, usualDecay } from "./lesson.js";
import { fitDraft, outlineDraft } from "./shape.js";
import { dumpedStates, onlineStates } from "./states.js";
import { Writer } from "./text.js";

const DEFAULTS = { tokens: DEFAULT_TRAINING_TOKENS, batchTokens: 1, autoScale: 1, validations: 10 };

/** Times the hidden size. It gives the reference recipes' 1e-4 at 4,096. */
const RATE = 0.4;

const tokensOf = (samples: readonly MaskedSample[]): number => samples.reduce((sum, { ids }) => sum + ids.length, 0);

const parametersOf = (spec: DraftSpec): number =>
  [...structureOf(spec).shapes.values()].reduce((sum, shape) => sum + elementCount(shape), 0);

/** A batch is one sample, as their lengths differ. */
function planSteps(config: SpeculativeConfig, spec: DraftSpec, samples: number, tokens: number): TrainingPlan {
  const seqLen = Math.ceil(tokens / samples);
  const plan = planTraining("speculative", config, { seqLen, trainingTokens: samples * seqLen }, DEFAULTS);
  return { ...plan, learningRate: plan.learningRate ?? RATE / spec.hiddenSize };
}

function describe(spec: DraftSpec): string {
  const shape =
    spec.kind === "eagle3" ? `${spec.guesses} steps` : `${spec.layers} layers, blocks of ${spec.guesses + 1}`;
  return `${spec.kind} (${shape}, taps ${spec.taps.join(", ")})`;
}

export const speculative: Mode<SpeculativeConfig, undefined, LanguageModel> = {
  name: "speculative",
  schema: speculativeSchema,
  last: true,

  plan(model, config, { draftData, seqLen, memoryBudget }) {
    requireRewindable(model);
    const spec = outlineDraft(model, config);
    const { samples } = (draftData as DraftData).training;
    const tokens = samples ? tokensOf(samples) : generatedTokens(config);
    const count =
      samples?.length ?? Math.max(8, Math.ceil(tokens / Math.min(seqLen, responseTokens(config, spec.hiddenSize))));
    const { notes } = planSteps(config, spec, count, tokens);
    const budget = config.epochs
      ? `${config.epochs} epochs`
      : `${formatCount(config.training_tokens ?? DEFAULT_TRAINING_TOKENS)} tokens`;

    const parameters = parametersOf(spec);
    const rows = Math.min(seqLen, config.anchors ?? usualAnchors(spec, seqLen)) * (spec.guesses + 1);
    const perRow = headRows(spec) + layersOf(spec) * (spec.heads * seqLen + spec.ffnSize + spec.hiddenSize);
    const training = 4 * (10 * parameters + headRows(spec) * spec.hiddenSize + 8 * rows * perRow);
    const dump = config.hidden_states === "dump" ? 2 * tokens * (spec.taps.length + 1) * spec.hiddenSize : 0;
    return {
      model,
      summary: `${describe(spec)}: ${budget}, on ${formatCount(tokens)} ${samples ? "given" : "that the model writes"}`,
      notes: [...(samples ? notes : []), ...draftLayouts(spec, model).notes],
      memoryBytes: decodingMemory(model, samples ? 1 : count, seqLen, memoryBudget) + training,
      // The result, and the draft in three layouts.
      savedBytes: dump + 16 * parameters,
      workBytes: 28 * parameters,
    };
  },

  async apply(model, config, context) {
    const { seed, seqLen } = context;
    const data = context.draftData as DraftData;
    const runner = new ModelRunner(model, context, context.memoryBudget);
    const text = withinOneDocument(await readTextModel(runner));
    const identity = await fingerprint(model);
    const response_tokens = responseTokens(config, model.head.spec.hiddenSize);
    const writing = [seed, seqLen, text.start, text.stops, config.temperature, response_tokens];
    const writer = new Writer(
      text,
      { ...config, response_tokens },
      context,
      context.namedStage("draft-text", identity, writing),
    );
    const prompts = await writer.evaluationPrompts(data);
    const samples = await writer.samples(data, prompts);

    const spec = fitDraft(outlineDraft(model, config), config, samples, text.tokenizer.specialIds);
    const plan = planSteps(config, spec, samples.length, tokensOf(samples));
    // Prompts can run out, which the plan could not know.
    if (!data.training.samples && tokensOf(samples) < generatedTokens(config) / 2)
      for (const message of plan.notes) warn(context, message);
    const lesson = {
      spec,
      plan,
      seed,
      anchors: config.anchors,
      decay: config.loss_decay ?? usualDecay(spec),
      labelTemperature: config.label_temperature,
    };
    const used = samples.slice(0, plan.validationSamples + plan.trainingSamples);
    const dump = config.hidden_states === "dump" && context.namedStage("draft-states", identity, spec.taps);
    const stage = context.namedStage("speculative", identity, hashOf(used), lesson);
    let saved = await stage.load<TrainingReport>("result");
    if (saved) note(context, "The draft is taken from an earlier run.");
    else {
      const statesOf = dump
        ? await dumpedStates(runner, used, spec.taps, dump, context)
        : onlineStates(runner, used, spec.taps);
      const course = { ...lesson, target: model, samples: used, statesOf };
      const { weights, best, curve } = await trainDraft(context, stage, course);
      const outcome = {
        steps: plan.steps,
        before: curve[0].validation,
        after: best.validation,
        best_step: best.step,
        curve,
      };
      const tensors = Object.entries(weights).flatMap(([name, weight]) => weightToTensors(name, weight));
      saved = await stage.save("result", outcome, tensors);
    }
    await dropCheckpoints(stage, COURSE_KEY);
    if (saved.data.best_step === 0)
      warn(context, "Training did not improve the draft. A lower speculative.learning_rate, or more data, may.");

    const { tensors } = saved;
    const encoding = { kind: "float", dtype: floatDTypeOf(model.embedding) } as const;
    const weights = [...structureOf(spec).shapes].map(([name, shape]) => [
      name,
      weightFromTensors(name, shape, encoding, (own) => tensors.get(own) as FileTensor),
    ]);
    const responses = data.training.samples ? "given" : "generated";
    return {
      model,
      report: { ...saved.data, responses, samples: used.length, sample_tokens: tokensOf(used) },
      draft: { spec, weights: Object.fromEntries(weights), prompts },
    };
  },
};
