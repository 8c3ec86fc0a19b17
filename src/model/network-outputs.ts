import { ConfigError } from "../core/errors.js";
import { axisOf, intAttribute, valuesRead } from "../graph/graph.js";
import { type Network, shapeIn, wiringOf } from "./network.js";
import { selectedValues, unrounded } from "./network-layers.js";

/** What an output holds: scores of classes along its last axis, before or after a softmax, or any other values. */
export interface OutputKind {
  readonly name: string;
  readonly kind: "logits" | "probabilities" | "values";
  /** The size of the last axis. */
  readonly width: number;
  /** Its mean square in the teacher, where that has been measured. */
  readonly energy?: number;
}

/** The outputs; but for one that is picked by its values, as after an ArgMax or NMS, the floats that it is picked from. */
export function smoothOutputs(network: Network): string[] {
  const { graph, weights } = wiringOf(network);
  const [selected, learned] = [selectedValues(graph), new Set(Object.keys(weights))];
  for (const node of graph.nodes) {
    if (node.op !== "Shape" && valuesRead(node).some((name) => learned.has(name)))
      for (const name of node.outputs) learned.add(name);
  }
  const [wanted, found] = [new Set(graph.outputs.keys()), [] as string[]];
  for (const node of graph.nodes.toReversed()) {
    for (const name of node.outputs.filter((own) => wanted.has(own) && learned.has(own))) {
      if (network.trial.floats.has(name) && !selected.has(name)) found.unshift(name);
      else for (const input of valuesRead(node)) wanted.add(input);
    }
  }
  return [...new Set([...graph.outputs.keys(), ...found])].filter((name) => found.includes(name));
}

/** @internal A matrix with no softmax could as well be an embedding, so it takes labels, its name or the user to say otherwise. */
export function outputKinds(
  { graph, trial }: Network,
  names: readonly string[],
  hasLabels: boolean,
  told: "auto" | "classes" | "values" = "auto",
): OutputKind[] {
  const selected = selectedValues(graph);
  return names.map((name, index) => {
    const shape = shapeIn(graph, name) ?? [];
    const width = shape.at(-1) ?? 1;
    const source =
      graph.nodes.find(({ outputs }) => outputs.includes(unrounded(name))) ??
      graph.nodes.find(({ outputs }) => outputs.includes(name));
    const normalizes =
      source?.op.endsWith("Softmax") && axisOf(intAttribute(source, "axis", -1), shape.length) === shape.length - 1;
    if (told === "classes" && shape.length > 3 && !normalizes)
      throw new ConfigError(
        `data.outputs=classes needs the classes on an output's last axis, and ${name} is a map of [${shape}]. Leave it out.`,
      );
    const scores =
      told === "classes" ||
      normalizes ||
      (/logit/i.test(name) && shape.length < 4) ||
      (hasLabels && index === 0 && shape.length === 2);
    if (told === "values" || !scores || !trial.floats.has(name) || selected.has(name) || shape.length < 2 || width < 2)
      return { name, kind: "values", width };
    return { name, kind: normalizes && source?.op === "Softmax" ? "probabilities" : "logits", width };
  });
}
