import { ROTARY, SELF_ATTENTION } from "./attention.js";
import { constantInts, type Dim, type Graph, intAttribute, intsAttribute, type Node } from "./graph.js";

export type Dims = readonly Dim[];

/** What is known of a node's inputs. */
interface Known {
  node: Node;
  shapes: Dims[];
  /** The values of an integer input that is a constant, or a shape. */
  values(input: number): Dims | undefined;
}

type Rule = (known: Known) => Dims | undefined;

/** A size that is known only at run time and has no name. It is taken not to broadcast. */
const UNKNOWN = "?";

function broadcast(shapes: readonly Dims[]): Dims {
  const rank = Math.max(...shapes.map(({ length }) => length));
  return Array.from({ length: rank }, (_, axis) => {
    const sizes = shapes.map((shape) => shape[axis - rank + shape.length] ?? 1).filter((size) => size !== 1);
    return sizes.find((size) => typeof size === "number") ?? sizes[0] ?? 1;
  });
}

/** The axes that a Reduce node sums over, counted from the front. */
export function reducedAxes(rank: number, axes: Dims | undefined): number[] {
  return axes ? axes.map((axis) => (Number(axis) + rank) % rank) : Array.from({ length: rank }, (_, axis) => axis);
}

/** A Transpose with no `perm` reverses the axes. */
export function permutationOf(node: Node, rank: number): readonly number[] {
  return intsAttribute(
    node,
    "perm",
    Array.from({ length: rank }, (_, axis) => rank - 1 - axis),
  );
}

/** NaN where a size is a name. */
const product = (dims: Dims): number => dims.reduce((all: number, size) => all * Number(size), 1);

const first: Rule = ({ shapes }) => shapes[0];
const elementwise: Rule = ({ shapes }) => broadcast(shapes);

const reduce: Rule = ({ node, shapes: [shape], values }) => {
  if (node.inputs[1] && !values(1)) return undefined;
  const axes = reducedAxes(shape.length, values(1));
  return shape.flatMap((size, axis) => (!axes.includes(axis) ? [size] : intAttribute(node, "keepdims", 1) ? [1] : []));
};

const reshape: Rule = ({ shapes: [shape], values }) => {
  const sizes = values(1)?.map((size, axis) => (size === 0 ? shape[axis] : size));
  return sizes?.map((size) => (size === -1 ? product(shape) / -product(sizes) || UNKNOWN : size));
};

const each = (ops: string[], rule: Rule): [string, Rule][] => ops.map((op) => [op, rule]);

const RULES = new Map<string, Rule>([
  ...each(["Identity", "Abs", "Neg", "Exp", "Log", "Sqrt", "Sigmoid", "Round", "Clip", "Cast"], first),
  ...each(["Softmax", "LogSoftmax", "RMSNormalization", ROTARY, SELF_ATTENTION], first),
  ...each(["Add", "Sub", "Mul", "Div", "Max", "Min", "Less", "Where"], elementwise),
  ...each(["ReduceSum", "ReduceMean", "ReduceMax"], reduce),
  ["Reshape", reshape],
  ["Shape", ({ shapes }) => [shapes[0].length]],
  [
    "Flatten",
    ({ node, shapes: [shape] }) => {
      const axis = intAttribute(node, "axis", 1);
      return [shape.slice(0, axis), shape.slice(axis)].map((dims) => product(dims) || UNKNOWN);
    },
  ],
  ["Gather", ({ node, shapes: [shape, indices] }) => shape.toSpliced(intAttribute(node, "axis", 0), 1, ...indices)],
  ["GatherElements", ({ shapes }) => shapes[1]],
  ["Transpose", ({ node, shapes: [shape] }) => permutationOf(node, shape.length).map((axis) => shape[axis])],
  ["Gemm", ({ node, shapes: [a, b] }) => [a[intAttribute(node, "transA", 0)], b[1 - intAttribute(node, "transB", 0)]]],
]);

export interface Inferred {
  shapes: ReadonlyMap<string, Dims>;
  /** The values of integer constants and of shapes. */
  values: ReadonlyMap<string, Dims>;
}

/** The shape of every value that follows from the inputs' shapes. What follows an unknown operator is left out. */
export function inferShapes(graph: Graph): Inferred {
  const shapes = new Map<string, Dims>();
  const values = new Map<string, Dims>();
  for (const [name, { shape }] of graph.inputs) if (shape) shapes.set(name, shape);
  for (const [name, shape] of graph.shapes ?? []) shapes.set(name, shape);
  for (const [name, tensor] of graph.constants) {
    shapes.set(name, tensor.shape);
    const ints = constantInts(graph, name);
    if (ints) values.set(name, ints);
  }
  for (const node of graph.nodes) {
    if (shapes.has(node.outputs[0])) continue;
    const inputs = node.inputs.map((name) => (name ? shapes.get(name) : []));
    if (!inputs.every((shape) => shape !== undefined)) continue;
    const shape = RULES.get(node.op)?.({ node, shapes: inputs, values: (input) => values.get(node.inputs[input]) });
    if (shape) shapes.set(node.outputs[0], shape);
    if (node.op === "Shape" && Object.keys(node.attributes).length === 0) values.set(node.outputs[0], inputs[0]);
  }
  return { shapes, values };
}
