import { UnsupportedError } from "../core/errors.js";
import { GraphBuilder } from "./builder.js";
import { GRADIENT_RULES } from "./gradient-rules.js";
import { FLOAT, type Graph } from "./graph.js";
import { type Dims, inferShapes } from "./shapes.js";
import { sliceGraph } from "./slice.js";

/** These give sizes or truth values, which no small change moves. */
const STEPWISE = new Set(["Shape", "Size", "Equal", "Less", "LessOrEqual", "Greater", "GreaterOrEqual"]);

export function gradientOf(name: string): string {
  return `gradient/${name}`;
}

/**
 * Reverse-mode differentiation. The result has one more input, `gradientOf(output)`, which is 1 for a scalar loss. Its
 * outputs are `gradientOf(name)` for each input in `inputs`, and those outputs of `graph` that are in `keep`.
 */
export function differentiate(
  graph: Graph,
  output: string,
  inputs: readonly string[],
  keep: readonly string[] = [],
): Graph {
  const g = new GraphBuilder();
  const here = g.inline(graph, (name, type) => g.input(name, type));
  const { shapes, values } = inferShapes(graph);
  const shapeOf = (name: string): Dims => {
    const shape = shapes.get(name);
    if (!shape) throw new UnsupportedError(`The shape of ${name} is not known, so no gradient can pass through it.`);
    return shape;
  };

  const varying = new Set(inputs);
  for (const node of graph.nodes) {
    if (!STEPWISE.has(node.op) && node.inputs.some((name) => varying.has(name)))
      for (const name of node.outputs) varying.add(name);
  }
  const gradients = new Map([[output, g.input(gradientOf(output), graph.outputs.get(output))]]);
  for (const node of graph.nodes.toReversed()) {
    if (!node.outputs.some((name) => gradients.has(name) && varying.has(name))) continue;
    const rule = GRADIENT_RULES[node.op];
    const [dys, later] = [node.outputs.map((name) => gradients.get(name)), node.outputs.slice(1)];
    if (!rule || (node.op !== "Split" && later.some((name) => gradients.has(name))))
      throw new UnsupportedError(`mtcli has no gradient for the operator ${node.op}, so it cannot train through it.`);
    const parts = rule({
      g,
      node,
      x: node.inputs.map(here),
      y: here(node.outputs[0]),
      dy: dys[0] as string,
      all: () => node.outputs.map((name, i) => dys[i] ?? g.op("ConstantOfShape", [g.op("Shape", [here(name)])])),
      inputShape: (input) => shapeOf(node.inputs[input]),
      outputShape: () => shapeOf(node.outputs[0]),
      inputValues: (input) => values.get(node.inputs[input]),
    });
    for (const [input, name] of node.inputs.entries()) {
      const [part, sum] = [parts[input], gradients.get(name)];
      if (part && varying.has(name)) gradients.set(name, sum ? g.op("Add", [sum, part]) : part);
    }
  }

  for (const name of inputs) {
    const gradient = gradients.get(name) ?? g.op("ConstantOfShape", [g.op("Shape", [name])]);
    g.output(gradientOf(name), gradient, graph.inputs.get(name) ?? FLOAT);
  }
  for (const name of keep) g.output(name, here(name), graph.outputs.get(name));
  return sliceGraph(g.build(), [], [...inputs.map(gradientOf), ...keep]);
}
