/** For each operator: from the gradient of its output to those of its inputs, as more nodes. */
import { attentionShapeOf, MASKED, ROTARY, SELF_ATTENTION, seesWithin, splitSequences } from "./attention.js";
import type { GraphBuilder } from "./builder.js";
import { floatAttribute, floatsAttribute, intAttribute, intsAttribute, type Node } from "./graph.js";
import { ONNX_TYPES } from "./proto.js";
import { type Dims, reducedAxes } from "./shapes.js";

/** One node on the way back. */
export interface Backward {
  g: GraphBuilder;
  node: Node;
  /** The node's inputs, its output, and that output's gradient. */
  x: readonly string[];
  y: string;
  dy: string;
  /** These throw where shape inference gave no answer. */
  inputShape(input: number): Dims;
  outputShape(): Dims;
  inputValues(input: number): Dims | undefined;
}

/** Gives a gradient for each input; undefined for one that has none. Those that nobody uses are dropped later. */
export type GradientRule = (backward: Backward) => (string | undefined)[];

/** Sums a gradient over the axes along which its input was broadcast. */
function unbroadcast({ g, inputShape, outputShape }: Backward, input: number, gradient: string): string {
  const [from, to] = [outputShape(), inputShape(input)];
  const added = from.length - to.length;
  const stretched = [...from.keys()].filter((axis) => axis >= added && to[axis - added] === 1 && from[axis] !== 1);
  const kept = stretched.length > 0 ? g.op("ReduceSum", [gradient, g.int(stretched)]) : gradient;
  return added > 0 ? g.op("ReduceSum", [kept, g.int([...from.keys()].slice(0, added))], { keepdims: 0 }) : kept;
}

/** dx = dy × slope */
const unary =
  (slope: (backward: Backward) => string): GradientRule =>
  (backward) => [backward.g.op("Mul", [backward.dy, slope(backward)])];

/** An operator that broadcasts, from the gradients at the size of its output. */
const broadcasting =
  (rule: (backward: Backward) => string[]): GradientRule =>
  (backward) =>
    rule(backward).map((gradient, input) => unbroadcast(backward, input, gradient));

const asFloat = (g: GraphBuilder, condition: string): string => g.op("Cast", [condition], { to: ONNX_TYPES.float32 });

/** Max and Min of two: the gradient goes to the input that won, and on a tie to the first. */
const extremum = broadcasting(({ g, x, y, dy }) => {
  const toFirst = g.op("Mul", [dy, asFloat(g, g.op("Equal", [x[0], y]))]);
  return [toFirst, g.op("Sub", [dy, toFirst])];
});

const reduction =
  (mean: boolean): GradientRule =>
  ({ g, node, x, y, dy, inputShape, inputValues }) => {
    const axes = reducedAxes(inputShape(0).length, inputValues(1));
    const kept = intAttribute(node, "keepdims", 1) ? dy : g.op("Unsqueeze", [dy, g.int(axes)]);
    const count = (value: string): string => asFloat(g, g.op("Size", [value]));
    const share = mean ? g.op("Mul", [kept, g.op("Div", [count(y), count(x[0])])]) : kept;
    return [g.op("Expand", [share, g.op("Shape", [x[0]])])];
  };

const gemm: GradientRule = (backward) => {
  const { g, node, x, dy } = backward;
  const [transA, transB] = ["transA", "transB"].map((name) => intAttribute(node, name, 0));
  const alpha = { float: floatAttribute(node, "alpha", 1) };
  const product = (left: string, transLeft: number, right: string, transRight: number): string =>
    g.op("Gemm", [left, right], { transA: transLeft, transB: transRight, alpha });
  return [
    transA ? product(x[1], transB, dy, 1) : product(dy, 0, x[1], 1 - transB),
    transB ? product(dy, 1, x[0], transA) : product(x[0], 1 - transA, dy, 0),
    x[2] && g.op("Mul", [unbroadcast(backward, 2, dy), g.float(floatAttribute(node, "beta", 1))]),
  ];
};

/** With n = x / rms(x) and y = n × scale: dx = (dn − n × mean(dn × n)) / rms(x). */
const rmsNormalization: GradientRule = (backward) => {
  const { g, node, x, dy } = backward;
  const rank = backward.inputShape(0).length;
  const [first] = reducedAxes(rank, [intAttribute(node, "axis", -1)]);
  const mean = (value: string): string => g.op("ReduceMean", [value, g.int(reducedAxes(rank, undefined).slice(first))]);
  const energy = g.op("Add", [mean(g.op("Mul", [x[0], x[0]])), g.float(floatAttribute(node, "epsilon", 1e-5))]);
  const inverse = g.op("Reciprocal", [g.op("Sqrt", [energy])]);
  const [n, dn] = [g.op("Mul", [x[0], inverse]), g.op("Mul", [dy, x[1]])];
  const along = g.op("Mul", [n, mean(g.op("Mul", [dn, n]))]);
  return [g.op("Mul", [g.op("Sub", [dn, along]), inverse]), unbroadcast(backward, 1, g.op("Mul", [dy, n]))];
};

/** The probabilities are computed again here, so the forward pass can stay one fused node. */
const selfAttention: GradientRule = ({ g, node, x, y, dy }) => {
  const { heads, kvHeads, headDim, window } = attentionShapeOf(node);
  const positions = x[3];
  const swap = (value: string, perm: number[]): string => g.op("Transpose", [value], { perm });
  // As `[sequences, kvHeads, queries of the group, headDim]`, so that one product serves a whole group.
  const byGroup = (value: string, count: number): string =>
    g.op("Reshape", [
      swap(splitSequences(g, value, positions, [count, headDim]), [0, 2, 1, 3]),
      g.int([0, kvHeads, -1, headDim]),
    ]);
  const byToken = (value: string, count: number): string =>
    g.op("Flatten", [swap(g.op("Reshape", [value, g.int([0, count, -1, headDim])]), [0, 2, 1, 3])], { axis: 2 });
  const times = (a: string, b: string): string => g.op("MatMul", [a, b]);
  const transposed = (value: string): string => swap(value, [0, 1, 3, 2]);

  const scale = g.float(headDim ** -0.5);
  const [q, k, v] = [byGroup(g.op("Mul", [x[0], scale]), heads), byGroup(x[1], kvHeads), byGroup(x[2], kvHeads)];
  const dOut = byGroup(dy, heads);
  const bias = g.op("Where", [seesWithin(g, positions, window), g.float(0), g.float(MASKED)]);
  const scores = g.op("Add", [times(q, transposed(k)), g.op("Tile", [bias, g.int([1, 1, heads / kvHeads, 1])])]);
  const p = g.op("Softmax", [scores], { axis: -1 });
  // Softmax's rule needs Σ p × dp over the keys, which equals the much shorter Σ y × dy over the head.
  const mean = g.op("ReduceSum", [byGroup(g.op("Mul", [y, dy]), heads), g.int([3])]);
  const dScores = g.op("Mul", [p, g.op("Sub", [times(dOut, transposed(v)), mean])]);
  return [
    g.op("Mul", [byToken(times(dScores, k), heads), scale]),
    byToken(times(transposed(dScores), q), kvHeads),
    byToken(times(transposed(p), dOut), kvHeads),
  ];
};

const sumAlong = (g: GraphBuilder, node: Node, value: string): string =>
  g.op("ReduceSum", [value, g.int([intAttribute(node, "axis", -1)])]);

export const GRADIENT_RULES: Readonly<Record<string, GradientRule>> = {
  Identity: ({ dy }) => [dy],
  Neg: ({ g, dy }) => [g.op("Neg", [dy])],
  Exp: unary(({ y }) => y),
  Log: ({ g, x, dy }) => [g.op("Div", [dy, x[0]])],
  Sqrt: unary(({ g, y }) => g.op("Div", [g.float(0.5), y])),
  Sigmoid: unary(({ g, y }) => g.op("Mul", [y, g.op("Sub", [g.float(1), y])])),
  // Straight through: the true slope is 0 almost everywhere, and nothing could be trained through a rounding.
  Round: ({ dy }) => [dy],

  Add: broadcasting(({ dy }) => [dy, dy]),
  Sub: broadcasting(({ g, dy }) => [dy, g.op("Neg", [dy])]),
  Mul: broadcasting(({ g, x, dy }) => [g.op("Mul", [dy, x[1]]), g.op("Mul", [dy, x[0]])]),
  Div: broadcasting(({ g, x, y, dy }) => {
    const toNumerator = g.op("Div", [dy, x[1]]);
    return [toNumerator, g.op("Neg", [g.op("Mul", [toNumerator, y])])];
  }),
  Max: extremum,
  Min: extremum,

  ReduceSum: reduction(false),
  ReduceMean: reduction(true),
  Shape: () => [],
  Reshape: ({ g, x, dy }) => [g.op("Reshape", [dy, g.op("Shape", [x[0]])])],
  Transpose: ({ g, node, dy }) => {
    const perm = intsAttribute(node, "perm");
    return [g.op("Transpose", [dy], { perm: perm.map((_, axis) => perm.indexOf(axis)) })];
  },
  GatherElements: ({ g, node, x, dy }) => {
    const zeros = g.op("ConstantOfShape", [g.op("Shape", [x[0]])]);
    return [g.op("ScatterElements", [zeros, x[1], dy], { axis: intAttribute(node, "axis", 0), reduction: "add" })];
  },

  Gemm: gemm,
  Softmax: ({ g, node, y, dy }) => [g.op("Mul", [y, g.op("Sub", [dy, sumAlong(g, node, g.op("Mul", [y, dy]))])])],
  LogSoftmax: ({ g, node, y, dy }) => [g.op("Sub", [dy, g.op("Mul", [g.op("Exp", [y]), sumAlong(g, node, dy)])])],
  RMSNormalization: rmsNormalization,
  // A rotation's transpose is the rotation back.
  [ROTARY]: ({ g, node, x, dy }) => {
    const frequencies = { floats: floatsAttribute(node, "frequencies").map((frequency) => -frequency) };
    return [g.op(ROTARY, [dy, x[1]], { ...node.attributes, frequencies })];
  },
  [SELF_ATTENTION]: selfAttention,
};
