/** The convolutions and linear layers of an imported graph. */
import { floatAttribute, intAttribute, type Node, valuesRead } from "../graph/graph.js";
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

function isPlain(node: Node): boolean {
  if (node.op !== "Gemm") return ["Conv", "ConvTranspose", "MatMul"].includes(node.op);
  return !intAttribute(node, "transA", 0) && ["alpha", "beta"].every((name) => floatAttribute(node, name, 1) === 1);
}

/** In the order in which they run. A node whose weight another node reads too is none. */
export function layersOf(wiring: Wiring): Layer[] {
  const { graph, weights } = wiring;
  const readers = readersOf(wiring);
  const isOwn = (name: string): boolean => Object.hasOwn(weights, name) && onlyReader(readers, name) !== undefined;
  return graph.nodes.filter(isPlain).flatMap((node): Layer[] => {
    const [input, read, third] = node.inputs;
    const weight = read.replace(/\/placed$/, "");
    if (!isOwn(weight)) return [];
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
