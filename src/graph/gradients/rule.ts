/** What a gradient rule is, and the combinators for whole kinds of rule. */
import type { GraphBuilder } from "../builder.js";
import type { Node } from "../graph.js";
import { ONNX_TYPES } from "../proto.js";
import type { Dims } from "../shapes.js";

/** One node on the way back. */
export interface Backward {
  g: GraphBuilder;
  node: Node;
  /** The node's inputs, its output, and that output's gradient. */
  x: readonly string[];
  y: string;
  dy: string;
  /** The gradient of each output, of a node that has several. */
  all(): string[];
  /** These throw where shape inference gave no answer. */
  inputShape(input: number): Dims;
  outputShape(): Dims;
  inputValues(input: number): Dims | undefined;
}

/** Gives a gradient for each input; undefined for one that has none. Those that nobody uses are dropped later. */
export type GradientRule = (backward: Backward) => (string | undefined)[];

/** Sums a gradient over the axes along which its input was broadcast. */
export function unbroadcast({ g, inputShape, outputShape }: Backward, input: number, gradient: string): string {
  const [from, to] = [outputShape(), inputShape(input)];
  const added = from.length - to.length;
  const stretched = [...from.keys()].filter((axis) => axis >= added && to[axis - added] === 1 && from[axis] !== 1);
  const kept = stretched.length > 0 ? g.op("ReduceSum", [gradient, g.int(stretched)]) : gradient;
  return added > 0 ? g.op("ReduceSum", [kept, g.int([...from.keys()].slice(0, added))], { keepdims: 0 }) : kept;
}

/** dx = dy × slope */
export const unary =
  (slope: (backward: Backward) => string): GradientRule =>
  (backward) => [backward.g.op("Mul", [backward.dy, slope(backward)])];

/** An operator that broadcasts, from the gradients at the size of its output. */
export const broadcasting =
  (rule: (backward: Backward) => string[]): GradientRule =>
  (backward) =>
    rule(backward).map((gradient, input) => unbroadcast(backward, input, gradient));

export const asFloat = (g: GraphBuilder, condition: string): string =>
  g.op("Cast", [condition], { to: ONNX_TYPES.float32 });

export type Rules = Readonly<Record<string, GradientRule>>;
