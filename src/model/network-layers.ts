/** The convolutions and linear layers of an imported graph. */
import { floatAttribute, type Graph, intAttribute, type Node, valuesRead } from "../graph/graph.js";
import { swapFirstAxes } from "../tensor/layout.js";
import { elementCount, type Floats, floats, type Shape } from "../tensor/tensor.js";
import type { Wiring } from "./network.js";

export interface Layer {
  /** The node's, or else the weight's. */
  readonly name: string;
  readonly node: Node;
  readonly weight: string;
  /** Of the weight as the node reads it. */
  readonly shape: Shape;
  /** The weight's axis of output channels. The other of its first two has the inputs. */
  readonly outputAxis: 0 | 1;
  readonly groups: number;
  /** An input of the node, or of an Add that follows it. */
  readonly bias?: string;
  readonly input: string;
  /** With the bias added. */
  readonly output: string;
  /** Of `input` and `output`: 1, or −1 for the last. */
  readonly channelAxis: 1 | -1;
}

/** A quantized weight is held as a matrix, `[out, in]`. This value has it in the layout that its layer reads. */
export const placed = (weight: string): string => `${weight}/placed`;

/** A value that is rounded keeps its name. This one has it before the rounding. */
export const unrounded = (value: string): string => `${value}/unrounded`;
export const UNROUNDED = /\/unrounded$/;

/** The nodes that read each value. A graph's output counts as one more reader, with no node. */
export function readersOf({ graph }: Pick<Wiring, "graph">): Map<string, (Node | undefined)[]> {
  const readers = new Map<string, (Node | undefined)[]>([...graph.outputs.keys()].map((name) => [name, [undefined]]));
  for (const node of graph.nodes)
    for (const name of valuesRead(node)) readers.set(name, [...(readers.get(name) ?? []), node]);
  return readers;
}

export function onlyReader(readers: ReturnType<typeof readersOf>, name: string): Node | undefined {
  const own = readers.get(name);
  return own?.length === 1 ? own[0] : undefined;
}

export const PRODUCTS = ["Conv", "ConvTranspose", "Gemm", "MatMul"];

function isPlain(node: Node): boolean {
  if (node.op !== "Gemm") return PRODUCTS.includes(node.op);
  return !intAttribute(node, "transA", 0) && ["alpha", "beta"].every((name) => floatAttribute(node, name, 1) === 1);
}

const SELECTING = /^(NonZero|NonMaxSuppression|Compress|Unique|TopK|ArgMax|ArgMin)$/;

/** The values that follow from a choice by value. In two models they may be of other places, and other in number. */
export function selectedValues({ nodes }: Graph): Set<string> {
  const selected = new Set<string>();
  for (const node of nodes) {
    // A choice among the inputs alone, such as of a sentence's last token, is the same in every model.
    if (valuesRead(node).some((name) => selected.has(name)) || (SELECTING.test(node.op) && followsLayer(nodes, node)))
      for (const name of node.outputs) selected.add(name);
  }
  return selected;
}

function followsLayer(nodes: readonly Node[], last: Node): boolean {
  const needed = new Set(valuesRead(last));
  for (const node of nodes.toReversed()) {
    if (node.op === "Shape" || !node.outputs.some((name) => needed.has(name))) continue;
    if (PRODUCTS.includes(node.op)) return true;
    for (const name of valuesRead(node)) needed.add(name);
  }
  return false;
}

/** The nodes with a weight that are no layers, and so are neither pruned nor quantized. */
export function skippedLayers(wiring: Wiring): { layer: string; reason: string }[] {
  const [layers, readers, selected] = [
    new Set(layersOf(wiring).map(({ node }) => node)),
    readersOf(wiring),
    selectedValues(wiring.graph),
  ];
  return wiring.graph.nodes
    .filter((node) => PRODUCTS.includes(node.op) && !layers.has(node) && Object.hasOwn(wiring.weights, node.inputs[1]))
    .map(({ name, op, inputs }) => {
      const shared = inputs.slice(1).find((own) => Number(readers.get(own)?.length) > 1);
      const other = selected.has(inputs[0])
        ? "it reads what an earlier part of the model picks"
        : `it is a ${op} of an unusual form`;
      return { layer: name || inputs[1], reason: shared ? `it shares ${shared} with another node` : other };
    });
}

/** In the order in which they run. */
export function layersOf(wiring: Wiring): Layer[] {
  const { graph, weights } = wiring;
  const [readers, selected] = [readersOf(wiring), selectedValues(graph)];
  const isOwn = (name: string): boolean => Object.hasOwn(weights, name) && onlyReader(readers, name) !== undefined;
  return graph.nodes.filter(isPlain).flatMap((node): Layer[] => {
    const [input, read, third] = node.inputs;
    const weight = read.replace(/\/placed$/, "");
    if (!isOwn(weight) || selected.has(input)) return [];
    const shape = graph.shapes?.get(read) ?? weights[weight].shape;
    const convolves = node.op.startsWith("Conv");
    if (!convolves && shape.length !== 2) return [];
    const outputAxis = node.op === "Conv" || intAttribute(node, "transB", 0) ? 0 : 1;
    const groups = intAttribute(node, "group", 1);
    const outputs = shape[outputAxis] * (outputAxis === 1 ? groups : 1);
    const isBias = (name: string, fromEnd: number): boolean =>
      isOwn(name) && weights[name].shape.at(-fromEnd) === outputs && elementCount(weights[name].shape) === outputs;

    const next = third ? undefined : onlyReader(readers, node.outputs[0]);
    const added = next?.op === "Add" ? next.inputs.find((name) => isBias(name, shape.length - 1)) : undefined;
    const bias = third && isBias(third, 1) ? third : added;
    if (third && !bias) return [];
    const output = (added && next ? next : node).outputs[0];
    return [
      {
        name: node.name || weight,
        node,
        weight,
        shape,
        outputAxis,
        groups,
        bias,
        input,
        output,
        channelAxis: convolves ? 1 : -1,
      },
    ];
  });
}

/** `[out, in]`, where a convolution's inputs run by channel and then by tap. */
export function toMatrix({ outputAxis }: Layer, weight: Floats): Floats {
  const { shape, data } = outputAxis === 0 ? weight : swapFirstAxes(weight);
  return floats([shape[0], data.length / shape[0]], data);
}

export function fromMatrix({ outputAxis, shape }: Pick<Layer, "outputAxis" | "shape">, { data }: Floats): Floats {
  return outputAxis === 0 ? floats(shape, data) : swapFirstAxes(floats([shape[1], shape[0], ...shape.slice(2)], data));
}

/** A node's multiply-accumulates in the trial run. Only convolutions and matrix products count. */
export function macsOf({ graph }: Pick<Wiring, "graph">, { op, inputs, outputs, attributes }: Node): number {
  const [x, weight, y] = [inputs[0], inputs[1], outputs[0]].map(
    (name) => graph.shapes?.get(name) ?? graph.constants.get(name)?.shape,
  );
  if (!x || !weight || !y) return 0;
  if (op === "Conv" || op === "ConvTranspose")
    return elementCount(op === "Conv" ? y : x) * elementCount(weight.slice(1));
  if (op === "Gemm") return elementCount(y) * x[attributes.transA ? 0 : 1];
  return op === "MatMul" || op.endsWith(".MatMulNBits") ? elementCount(y) * x[x.length - 1] : 0;
}

/** For one sample. */
export function totalMacs(network: Pick<Wiring, "graph"> & { trial: { batch: number } }): number {
  return network.graph.nodes.reduce((sum, node) => sum + macsOf(network, node), 0) / network.trial.batch;
}
