/**
 * A draft's loss on one sample. Both methods start from anchors: guess j from the anchor at place a is of token
 * a + 1 + j, and its label is what the target predicts at a + j.
 */
import type { Values } from "../../backends/backend.js";
import type { MaskedSample } from "../../data/conversation.js";
import type { GraphBuilder } from "../../graph/builder.js";
import { ANCHORS, EMBEDDED, STATES } from "../../model/drafts/builder.js";
import { blockOf } from "../../model/drafts/dflash.js";
import { embeddedAt } from "../../model/drafts/eagle3.js";
import { type DraftSpec, headRows } from "../../model/drafts/spec.js";
import { POSITIONS } from "../../model/sub-block.js";
import type { Weight } from "../../model/weight.js";
import { positionsOf } from "../../runtime/stream.js";
import { embed } from "../../runtime/weight-cache.js";
import { takeRows } from "../../tensor/layout.js";
import { type Floats, floats, int64s, rowsOf } from "../../tensor/tensor.js";
import type { TargetStates } from "./states.js";

/** The target's `lm_head`, or its rows of the draft's vocabulary. */
export const TARGET_HEAD = "target_head";
const [FINAL, LABELLED, WEIGHTS] = ["final", "labelled", "weights"];

/** So low a temperature leaves only the likeliest token. */
const COLDEST = 1e-4;

/** The weighted cross-entropy of `logits` against the target's distribution at `temperature`. */
export function draftLoss(g: GraphBuilder, spec: DraftSpec, logits: string, temperature: number): string {
  const matrix = (name: string, rows: string | number): string =>
    g.input(name, { dtype: "float32", shape: [rows, spec.hiddenSize] });
  const sharpened = g.op("Div", [matrix(FINAL, "places"), g.float(Math.max(COLDEST, temperature))]);
  const wanted = g.op("Gemm", [sharpened, matrix(TARGET_HEAD, headRows(spec))], { transB: 1 });
  // Guesses from neighbouring anchors share labels, so each is worked out once.
  const picked = g.op("Gather", [
    g.op("Softmax", [wanted], { axis: 1 }),
    g.input(LABELLED, { dtype: "int64", shape: ["tokens"] }),
  ]);
  const terms = g.op("Mul", [g.op("LogSoftmax", [logits], { axis: 1 }), picked]);
  const weights = g.input(WEIGHTS, { dtype: "float32", shape: ["tokens", 1] });
  const weighted = g.op("Mul", [g.op("ReduceSum", [terms, g.int([1])]), weights]);
  return g.op("Neg", [g.op("ReduceSum", [weighted], { keepdims: 0 })]);
}

/** Each guess counts this much less than the one before it: Model Optimizer's factor, and DFlash's exp(−1/γ). */
export function usualDecay({ kind, guesses }: DraftSpec): number {
  // γ is 4 for blocks of 8, and 7 for blocks of 16.
  return kind === "eagle3" ? 0.9 : Math.exp(-1 / (1 + (3 * (guesses + 1)) / 8));
}

/** How many of a sample's `places` to start from. Neighbouring blocks teach much the same, so they overlap by half. */
export function usualAnchors({ kind, guesses }: DraftSpec, places: number): number {
  return Math.min(512, kind === "eagle3" ? places : Math.ceil((2 * places) / (guesses + 1)));
}

/** The inputs of the draft's graph and of its loss, but for the weights and TARGET_HEAD. `anchors` rise. */
export async function lessonFeeds(
  spec: DraftSpec,
  { ids, mask }: MaskedSample,
  anchors: readonly number[],
  { tapped, final }: TargetStates,
  embedding: Weight,
  decay: number,
): Promise<Values> {
  const steps = [...new Array(spec.guesses).keys()];
  const within = (place: number): number => Math.min(place, ids.length - 1);
  const weights = anchors.flatMap((anchor) => {
    // Past the end of its turn, the model would not be guessing on.
    const end = [...mask.slice(anchor + 1, anchor + 1 + spec.guesses), 0].indexOf(0);
    return steps.map((step) => (step < end ? decay ** step : 0));
  });
  const total = weights.reduce((sum, weight) => sum + weight, 0);
  const labelled = anchors.flatMap((anchor) => steps.map((step) => within(anchor + step)));
  const rows = new Map([...new Set(labelled)].map((place, row) => [place, row]));
  const length = anchors[anchors.length - 1];

  const embedded: Record<string, Floats> = {};
  if (spec.kind === "dflash") {
    const blocks = anchors.flatMap((anchor) => blockOf(spec, ids[anchor]));
    embedded[EMBEDDED] = await embed(embedding, blocks);
  } else {
    const all = await embed(embedding, ids);
    embedded[EMBEDDED] = rowsOf(all, [1, length + 1]);
    for (const step of steps) {
      const places = anchors.map((anchor) => within(anchor + step));
      embedded[embeddedAt(step)] = takeRows(all, places);
    }
  }
  return {
    ...embedded,
    [STATES]: rowsOf(tapped, [0, length]),
    [POSITIONS]: positionsOf({ sequences: 1, length }),
    [ANCHORS]: int64s([anchors.length], anchors),
    [FINAL]: takeRows(final, [...rows.keys()]),
    [LABELLED]: int64s(
      [labelled.length],
      labelled.map((place) => rows.get(place) as number),
    ),
    [WEIGHTS]: floats(
      [weights.length, 1],
      Float32Array.from(weights, (weight) => weight / total),
    ),
  };
}
