import type { Graph } from "../../graph/graph.js";
import { sliceGraph } from "../../graph/slice.js";
import type { Shape } from "../../tensor/tensor.js";
import { HEAD_WEIGHT } from "../language-model.js";
import { OUTPUT } from "../sub-blocks/builder.js";
import { DraftBuilder } from "./builder.js";
import { dflashAnchored } from "./dflash.js";
import { eagle3Unrolled } from "./eagle3.js";
import type { DraftSpec } from "./spec.js";

/** The graph that gives the logits of every guess from some anchors, and the shapes of the draft's own weights. */
export function structureOf(spec: DraftSpec): { graph: Graph; shapes: ReadonlyMap<string, Shape> } {
  const g = new DraftBuilder(spec);
  if (spec.kind === "eagle3") eagle3Unrolled(g, spec);
  else dflashAnchored(g, spec);
  const own = [...g.shapes].filter(([name]) => spec.kind === "eagle3" || name !== HEAD_WEIGHT);
  return { graph: sliceGraph(g.build(), [], [OUTPUT]), shapes: new Map(own) };
}
