/**
 * EAGLE-3. Row t pairs a feature of position t with the embedding of token t + 1, and predicts token t + 2. The feature
 * is fused from the target's states where there are any, and is otherwise the layer's own output of the row before.
 */
import { selfAttention } from "../../graph/attention.js";
import { withKvCache } from "../../graph/cached-attention.js";
import type { Graph } from "../../graph/graph.js";
import { OPEN, OUTPUT } from "../sub-blocks/builder.js";
import { DraftBuilder, EMBEDDED, type Memory } from "./builder.js";
import { type Eagle3Spec, headRows } from "./spec.js";

/** Of `eagle3Step`: the last row's output, which is the next step's feature. */
export const FEATURE = "feature";

/** In training: the embedding of the token that stands `step` places after each anchor. */
export const embeddedAt = (step: number): string => `${EMBEDDED}/${step}`;

function paired(g: DraftBuilder, { hiddenSize }: Eagle3Spec, embedded: string, feature: string): string {
  const normed = [g.normRows("layers.0.input_layernorm", embedded), g.normRows("layers.0.hidden_norm", feature)];
  return g.join(normed, hiddenSize);
}

function outputLogits(g: DraftBuilder, spec: Eagle3Spec, feature: string): void {
  const logits = g.linear("lm_head", g.normRows("norm", feature), [headRows(spec), spec.hiddenSize], false);
  g.output(OUTPUT, logits, { dtype: "float32", shape: ["tokens", headRows(spec)] });
}

/** The training-time test: from each anchor, the steps of drafting, each on the true token. Logits, anchor by anchor. */
export function eagle3Unrolled(g: DraftBuilder, spec: Eagle3Spec): void {
  const { hiddenSize, kvHeads, headDim, guesses } = spec;
  const fused = g.fused();
  const shared = g.byHead(g.memory(0, paired(g, spec, g.rows(EMBEDDED), fused), g.positions()));
  let feature = g.shaped(g.op("Gather", [fused, g.op("Sub", [g.anchors(), g.int(1)])]), [OPEN, hiddenSize]);
  const chain: Memory[] = [];
  const features: string[] = [];
  for (let step = 0; step < guesses; step++) {
    const [x, positions] = [paired(g, spec, g.rows(embeddedAt(step)), feature), g.positionsFrom([step - 1])];
    // The first step's key is among the shared ones.
    if (step > 0) chain.push(g.memory(0, x, positions));
    const joined = (side: number): string =>
      g.join(
        chain.map((memory) => memory[side]),
        kvHeads * headDim,
      );
    const own = step > 0 ? { memory: [joined(0), joined(1)] as const, count: step } : undefined;
    feature = g.finishLayer(0, feature, g.attend(g.queries(0, x, positions), 1, shared, own));
    features.push(feature);
  }
  outputLogits(g, spec, g.reshape(g.join(features, hiddenSize), [-1, hiddenSize]));
}

/** Some more rows after those in a KV cache, with HIDDEN as their features. Gives the last row's logits. */
export function eagle3Step(spec: Eagle3Spec): Graph {
  const g = new DraftBuilder(spec);
  const [x, positions] = [paired(g, spec, g.rows(EMBEDDED), g.hidden), g.positions()];
  const mixed = selfAttention(g, [g.queries(0, x, positions), ...g.memory(0, x, positions), positions], spec);
  const last = (rows: string): string => g.op("Gather", [rows, g.int([-1])]);
  const feature = g.finishLayer(0, last(g.hidden), last(mixed));
  g.output(FEATURE, feature);
  outputLogits(g, spec, feature);
  return withKvCache(g.build());
}
