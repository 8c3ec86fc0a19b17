/** Drafts with seeded weights, and what their training graph gives. */
import { type Backend, floatsIn } from "../../src/backends/backend.js";
import type { DraftModel, DraftSpec } from "../../src/model/drafts/spec.js";
import { structureOf } from "../../src/model/drafts/structure.js";
import { HEAD_WEIGHT } from "../../src/model/language-model.js";
import { OUTPUT } from "../../src/model/sub-block.js";
import { weightOf } from "../../src/model/weight.js";
import { lessonFeeds } from "../../src/modes/speculative/lesson.js";
import type { ModelRunner } from "../../src/runtime/model-runner.js";
import { loadWeights } from "../../src/runtime/weight-cache.js";
import { floats } from "../../src/tensor/tensor.js";
import { randomFloats } from "./tiny.js";

/** The norms' gains differ too, so that no two can be mixed up unseen. */
export function randomDraft(spec: DraftSpec): DraftModel {
  const weights = [...structureOf(spec).shapes].map(([name, shape], index) => {
    const { data } = randomFloats([...shape], index, shape.length > 1 ? shape[1] ** -0.5 : 0.3);
    return [name, weightOf(floats(shape, shape.length > 1 ? data : data.map((value) => 1 + value)))];
  });
  return { spec, weights: Object.fromEntries(weights) };
}

/** `[anchors × guesses, draft vocabulary]` */
export async function draftLogits(
  backend: Backend,
  runner: ModelRunner,
  { spec, weights }: DraftModel,
  ids: number[],
  anchors: number[],
) {
  const { embedding, head } = runner.model;
  const { states } = await runner.decode(1).trace(ids, 0, spec.taps);
  const sample = { ids, mask: ids.map(() => 1) };
  const final = floats([ids.length, spec.hiddenSize]);
  const feeds = await lessonFeeds(spec, sample, anchors, { tapped: states, final }, embedding, 1);
  const values = await loadWeights({ [HEAD_WEIGHT]: head.weights[HEAD_WEIGHT], ...weights });
  return floatsIn(await backend.run(structureOf(spec).graph, { ...values, ...feeds }), OUTPUT);
}
