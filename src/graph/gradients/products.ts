/** Matrix products and attention. */

import { UnsupportedError } from "../../core/errors.js";
import { attentionShapeOf, MASKED, ROTARY, SELF_ATTENTION, seesWithin, splitSequences } from "../attention.js";
import { floatAttribute, floatsAttribute, intAttribute } from "../graph.js";
import { type GradientRule, type Rules, unbroadcast } from "./rule.js";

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

const matMul: GradientRule = (backward) => {
  const { g, x, dy, inputShape, outputShape } = backward;
  const ranks = [0, 1].map((input) => inputShape(input).length);
  if (ranks.includes(1))
    throw new UnsupportedError("mtcli has no gradient for a MatMul with a vector, so it cannot train through it.");
  const transposed = (input: number): string => {
    const rank = ranks[input];
    return g.op("Transpose", [x[input]], { perm: [...new Array(rank - 2).keys(), rank - 1, rank - 2] });
  };
  const summed = (input: number, gradient: string): string =>
    unbroadcast(
      { ...backward, outputShape: () => [...outputShape().slice(0, -2), ...inputShape(input).slice(-2)] },
      input,
      gradient,
    );
  const rows = (value: string): string => g.op("Flatten", [value], { axis: -1 });
  return [
    summed(0, g.op("MatMul", [dy, transposed(1)])),
    ranks[1] === 2
      ? g.op("Gemm", [rows(x[0]), rows(dy)], { transA: 1 })
      : summed(1, g.op("MatMul", [transposed(0), dy])),
  ];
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

export const PRODUCT_RULES: Rules = {
  Gemm: gemm,
  MatMul: matMul,
  // A rotation's transpose is the rotation back.
  [ROTARY]: ({ g, node, x, dy }) => {
    const frequencies = { floats: floatsAttribute(node, "frequencies").map((frequency) => -frequency) };
    return [g.op(ROTARY, [dy, x[1]], { ...node.attributes, frequencies })];
  },
  [SELF_ATTENTION]: selfAttention,
};
