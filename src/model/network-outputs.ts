import { axisOf, intAttribute } from "../graph/graph.js";
import { type Network, shapeIn } from "./network.js";
import { unrounded } from "./network-layers.js";

/** What an output holds: scores of classes along its last axis, before or after a softmax, or any other values. */
export interface OutputKind {
  readonly name: string;
  readonly kind: "logits" | "probabilities" | "values";
  /** The size of the last axis. */
  readonly width: number;
}

/** A matrix with no softmax could as well be an embedding, so it takes labels, its name or the user to say otherwise. */
export function outputKinds(
  { graph }: Network,
  hasLabels: boolean,
  told: "auto" | "classes" | "values" = "auto",
): OutputKind[] {
  return [...graph.outputs].map(([name, { dtype }], index) => {
    const shape = shapeIn(graph, name) ?? [];
    const width = shape.at(-1) ?? 1;
    const source =
      graph.nodes.find(({ outputs }) => outputs.includes(unrounded(name))) ??
      graph.nodes.find(({ outputs }) => outputs.includes(name));
    const normalizes =
      source?.op.endsWith("Softmax") && axisOf(intAttribute(source, "axis", -1), shape.length) === shape.length - 1;
    const scores =
      told === "classes" ||
      normalizes ||
      (/logit/i.test(name) && shape.length < 4) ||
      (hasLabels && index === 0 && shape.length === 2);
    if (told === "values" || !scores || dtype !== "float32" || shape.length < 2 || width < 2)
      return { name, kind: "values", width };
    return { name, kind: normalizes && source?.op === "Softmax" ? "probabilities" : "logits", width };
  });
}
