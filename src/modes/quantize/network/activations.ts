/** Which values of an imported graph are rounded to 8 bits, and the QuantizeLinear and DequantizeLinear nodes that do it. */
import type { Graph, Node } from "../../../graph/graph.js";
import type { Wiring } from "../../../model/network.js";
import { layersOf, onlyReader, readersOf, unrounded } from "../../../model/network-layers.js";
import { scalar, type Tensor } from "../../../tensor/tensor.js";

/** value = scale × (code − zero point) */
export interface ActivationGrid {
  scale: number;
  zeroPoint: number;
}

/** Runtimes have integer kernels for these, and use them when every input and the output are rounded. */
const COMPUTING = /^(Add|Mul|Concat|AveragePool|GlobalAveragePool|LeakyRelu|Sigmoid)$/;

/** These only move values, so the output takes the input's grid. */
const MOVING = /^(MaxPool|Reshape|Flatten|Transpose|Squeeze|Unsqueeze|Slice|Pad)$/;

/**
 * For each value that is rounded: the value whose grid it takes, which is mostly itself. A linear layer's result stays
 * in floats, which runtimes do as fast and which keeps a model's logits exact.
 */
export function roundedValues(
  wiring: Wiring,
  chosen: ReadonlySet<string>,
  floats: ReadonlySet<string>,
): Map<string, string> {
  const readers = readersOf(wiring);
  const all = layersOf(wiring);
  const layers = new Map(all.filter(({ weight }) => chosen.has(weight)).map((layer) => [layer.node, layer]));
  const rounded = new Map([...layers.values()].map(({ input }) => [input, input]));
  const roundResult = (name: string): void => {
    // A grid that starts at 0 does the work of a Relu, and a runtime then drops that.
    const next = onlyReader(readers, name);
    const last = next && /^(Relu|Clip)$/.test(next.op) ? next.outputs[0] : name;
    if (floats.has(last)) rounded.set(last, last);
  };
  const feedsLayer = (name: string): boolean =>
    rounded.has(name) ||
    (readers.get(name) ?? []).some(
      (node) =>
        node &&
        (COMPUTING.test(node.op) || MOVING.test(node.op) || /^(Relu|Clip)$/.test(node.op)) &&
        feedsLayer(node.outputs[0]),
    );
  for (const node of wiring.graph.nodes) {
    const [[input], [output]] = [node.inputs, node.outputs];
    if (layers.get(node)?.channelAxis === 1) roundResult(output);
    else if (COMPUTING.test(node.op) && node.inputs.every((name) => rounded.has(name)) && feedsLayer(output))
      roundResult(output);
    else if (MOVING.test(node.op) && rounded.has(input) && !(node.op === "Pad" && node.inputs[2]) && feedsLayer(output))
      rounded.set(output, rounded.get(input) as string);
  }
  return rounded;
}

/** A rounded value keeps its name, and what it is made from gets another. A model's input cannot, so its readers change. */
export function withRounding(graph: Graph, grids: ReadonlyMap<string, ActivationGrid>, dtype: "uint8" | "int8"): Graph {
  const [constants, shapes] = [new Map(graph.constants), new Map(graph.shapes)];
  const pair = (name: string, from: string, to: string): Node[] => {
    const { scale, zeroPoint } = grids.get(name) as ActivationGrid;
    const [grid, codes] = [[`${name}/scale`, `${name}/zero_point`], `${name}/quantized`];
    constants.set(grid[0], scalar(scale));
    constants.set(grid[1], {
      dtype,
      shape: [],
      data: (dtype === "uint8" ? Uint8Array : Int8Array).of(zeroPoint),
    } as Tensor);
    for (const own of [from, codes, to]) shapes.set(own, graph.shapes?.get(name) ?? []);
    return [
      { op: "QuantizeLinear", inputs: [from, ...grid], outputs: [codes], attributes: {} },
      { op: "DequantizeLinear", name: `${name}/dequantize`, inputs: [codes, ...grid], outputs: [to], attributes: {} },
    ];
  };
  const made = new Set(graph.nodes.flatMap(({ outputs }) => outputs));
  const given = new Map([...grids.keys()].filter((name) => !made.has(name)).map((name) => [name, `${name}/rounded`]));
  const nodes = graph.nodes.flatMap((node) => [
    {
      ...node,
      inputs: node.inputs.map((name) => given.get(name) ?? name),
      outputs: node.outputs.map((name) => (grids.has(name) ? unrounded(name) : name)),
    },
    ...node.outputs.filter((name) => grids.has(name)).flatMap((name) => pair(name, unrounded(name), name)),
  ]);
  return {
    ...graph,
    nodes: [...[...given].flatMap(([name, to]) => pair(name, name, to)), ...nodes],
    constants,
    shapes,
  };
}
