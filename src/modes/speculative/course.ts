/** Training a draft from its seeded start to the weights that are stored. */
import type { Values } from "../../backends/backend.js";
import type { MaskedSample } from "../../data/conversation.js";
import { anchorsOf } from "../../data/draft-data.js";
import { type DraftModel, type DraftSpec, FUSION_WEIGHT, vocabularyOf } from "../../model/drafts/spec.js";
import { structureOf } from "../../model/drafts/structure.js";
import { HEAD_WEIGHT, type LanguageModel } from "../../model/language-model.js";
import { OUTPUT } from "../../model/sub-block.js";
import { floatDTypeOf, readFloats, type Weight, weightOf } from "../../model/weight.js";
import type { Engine } from "../../runtime/flow.js";
import type { Stage } from "../../runtime/stage.js";
import { embed } from "../../runtime/weight-cache.js";
import { narrow } from "../../tensor/float-formats.js";
import { Random } from "../../tensor/random.js";
import { type Floats, floats, type Shape, scalar } from "../../tensor/tensor.js";
import { type CurvePoint, train } from "../../train/loop.js";
import { epochOrder } from "../../train/order.js";
import { Unit } from "../../train/unit.js";
import { meanLoss, showingSteps, type TrainingPlan } from "../training.js";
import { draftLoss, lessonFeeds, TARGET_HEAD, usualAnchors } from "./lesson.js";
import type { StatesOf } from "./states.js";

export const COURSE_KEY = "training";

export interface DraftCourse {
  target: LanguageModel;
  spec: DraftSpec;
  /** The first `plan.validationSamples` are not trained on. */
  samples: readonly MaskedSample[];
  statesOf: StatesOf;
  plan: TrainingPlan;
  /** At most, in each sample. */
  anchors: number | undefined;
  decay: number;
  labelTemperature: number;
  seed: number;
}

const SCALE_SAMPLES = 16;

/** The layers that write to the stream start larger, or a tied head would read little but the mask's own embedding. */
const CLOSING_GAIN = 2;

/**
 * One over the size of each tapped channel. Sizes differ a thousandfold between layers and channels, and Adam would
 * move their weights alike. So training reads scaled states, and the scales go into `fc` afterwards.
 */
async function channelScales({ samples, statesOf, spec }: DraftCourse): Promise<Float32Array> {
  const energy = new Float64Array(spec.taps.length * spec.hiddenSize);
  let rows = 0;
  for (let sample = 0; sample < Math.min(SCALE_SAMPLES, samples.length); sample++) {
    const { shape, data } = (await statesOf(sample)).tapped;
    // The first token's state is far larger than any other's.
    for (let i = energy.length; i < data.length; i++) energy[i % energy.length] += data[i] ** 2;
    rows += shape[0] - 1;
  }
  return Float32Array.from(energy, (sum) => (sum > 0 ? Math.sqrt(rows / sum) : 1));
}

function scaleColumns({ shape, data }: Floats, scales: Float32Array): Floats {
  const scaled = floats(shape);
  for (let row = 0; row < data.length; row += scales.length)
    for (let i = 0; i < scales.length; i++) scaled.data[row + i] = data[row + i] * scales[i];
  return scaled;
}

/** The last norm starts as the target's, so that its head gets inputs of the size that it knows. */
async function startOf(name: string, shape: Shape, { target: { head }, spec, seed }: DraftCourse): Promise<Floats> {
  if (name === "norm.weight") {
    const { weight, offset } = head.ports.norm;
    const gains = (await readFloats(head.weights[weight])).data.map((gain) => gain + offset);
    return floats(shape, gains);
  }
  const start = floats(shape);
  // Normed heads bound a score by √headDim, too little in small ones to pick out a position. These gains give √128.
  if (shape.length === 1)
    return floats(shape, start.data.fill(/[qk]_norm/.test(name) ? (128 / spec.headDim) ** 0.25 : 1));
  const bound = (/o_proj|down_proj/.test(name) ? CLOSING_GAIN : 1) / Math.sqrt(shape[1]);
  const random = new Random(seed, `draft ${name}`);
  for (let i = 0; i < start.data.length; i++) start.data[i] = bound * (2 * random.uniform() - 1);
  return start;
}

export async function trainDraft(
  engine: Engine,
  stage: Stage,
  course: DraftCourse,
): Promise<{ weights: DraftModel["weights"]; best: CurvePoint; curve: CurvePoint[] }> {
  const { target, spec, samples, statesOf, plan, seed } = course;
  const { graph, shapes } = structureOf(spec);
  const [table, vocabulary] = [target.head.weights[HEAD_WEIGHT], vocabularyOf(spec)];
  const targetHead = vocabulary ? await embed(table, vocabulary) : await readFloats(table);
  const start: Record<string, Weight> = { [HEAD_WEIGHT]: weightOf(targetHead) };
  for (const [name, shape] of shapes) start[name] ??= weightOf(await startOf(name, shape, course));
  const unit = await Unit.open(engine, [{ spec, graph, weights: start }], {
    learns: (name) => shapes.has(name),
    loss: (g, value) => draftLoss(g, spec, value(OUTPUT), course.labelTemperature),
  });

  const scales = await channelScales(course);
  const feedsOf = async (index: number, stream: string): Promise<Values> => {
    const places = anchorsOf(samples[index]);
    const chosen = new Random(seed, stream)
      .shuffled(places)
      .slice(0, course.anchors ?? usualAnchors(spec, places.length));
    const { tapped, final } = await statesOf(index);
    const states = { tapped: scaleColumns(tapped, scales), final };
    const anchors = chosen.sort((a, b) => a - b);
    const feeds = await lessonFeeds(spec, samples[index], anchors, states, target.embedding, course.decay);
    return { ...feeds, [TARGET_HEAD]: targetHead };
  };
  const held = plan.validationSamples;
  const sampleAt = epochOrder(samples.length - held, seed, "speculative");
  const { best, curve } = await train(
    engine,
    stage,
    {
      title: "the draft",
      key: COURSE_KEY,
      groups: [unit],
      accumulate: async (place, weight) =>
        (await unit.backward(await feedsOf(held + sampleAt(place), `anchors ${place}`), scalar(weight))).loss,
      validate: () =>
        meanLoss(
          samples.slice(0, held).map((sample) => anchorsOf(sample).length),
          async (index) => (await unit.forward(await feedsOf(index, `validation anchors ${index}`))).data[0],
        ),
      onStep: showingSteps(engine, "Training the draft", plan.steps),
    },
    plan,
  );

  const weights: Record<string, Weight> = {};
  for (const name of shapes.keys()) {
    const values = await unit.bank.get(name);
    const folded = name === FUSION_WEIGHT ? scaleColumns(values, scales) : values;
    weights[name] = weightOf(narrow(folded, floatDTypeOf(target.embedding)));
  }
  await unit.bank.clear();
  return { weights, best, curve };
}
