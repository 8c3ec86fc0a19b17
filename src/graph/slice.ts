import { FLOAT, type Graph, type Node, valuesRead } from "./graph.js";

/** The least part of `graph` that computes the float values `wanted`, given those in `known` and the graph's inputs. */
export function sliceGraph(graph: Graph, known: Iterable<string>, wanted: readonly string[]): Graph {
  const given = new Set(known);
  const needed = new Set(wanted);
  const nodes: Node[] = [];
  for (const node of graph.nodes.toReversed()) {
    if (!node.outputs.some((name) => needed.has(name) && !given.has(name))) continue;
    // An output that is given must not be defined again.
    nodes.unshift({ ...node, outputs: node.outputs.map((name) => (given.has(name) ? `${name}/unused` : name)) });
    for (const name of valuesRead(node)) needed.add(name);
  }
  const inputs = [...needed].filter((name) => given.has(name) || graph.inputs.has(name));
  return {
    ...graph,
    inputs: new Map(inputs.map((name) => [name, graph.inputs.get(name) ?? FLOAT])),
    outputs: new Map(wanted.map((name) => [name, graph.outputs.get(name) ?? FLOAT])),
    constants: new Map([...graph.constants].filter(([name]) => needed.has(name))),
    nodes,
  };
}
