import type { Graph } from "../graph/graph.js";
import type { Weight } from "./weight.js";

/** A piece of any model: what streaming and training need of it. */
export interface Part {
  /** Plain data that tells it from parts that compute something else. */
  readonly spec: { readonly kind: string };
  /** The weights are inputs of the graph, so one compiled graph serves every part of this shape. */
  readonly graph: Graph;
  /** By their names in the graph, which are the checkpoint's names less the block's. */
  readonly weights: Readonly<Record<string, Weight>>;
}
