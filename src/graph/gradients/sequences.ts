/** mtcli's own operators, which work on sequences. */
import { attentionShapeOf, GroupedAttention, MASKED, ROTARY, SELF_ATTENTION, seesWithin } from "../attention.js";
import { floatsAttribute, intAttribute } from "../graph.js";
import { splitSequences } from "../sequences.js";
import { CAUSAL_CONVOLUTION, convolve, paddedSequences, ScanTerms, SELECTIVE_SCAN, shifts } from "../state-space.js";
import type { GradientRule, Rules } from "./rule.js";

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

/** A sink is one more score, whose value is 0. */
const attentionWithSinks: GradientRule = ({ g, node, x, y, dy }) => {
  const shape = attentionShapeOf(node);
  const terms = new GroupedAttention(g, shape, x);
  const times = (a: string, b: string): string => g.op("MatMul", [a, b]);
  const dOut = terms.byGroup(dy);
  const mean = g.op("ReduceSum", [terms.byGroup(g.op("Mul", [y, dy])), g.int([4])]);
  const dScores = g.op("Mul", [terms.shares, g.op("Sub", [times(dOut, terms.transposed(terms.values)), mean])]);
  const overGroup = (value: string): string => terms.byToken(g.op("ReduceSum", [value, g.int([2])]));
  const dSinks = g.op("ReduceSum", [g.op("Mul", [terms.sunk, mean]), g.int([0, 3, 4])], { keepdims: 0 });
  return [
    g.op("Mul", [terms.byToken(times(dScores, terms.keys)), g.float(shape.headDim ** -0.5)]),
    overGroup(times(terms.transposed(dScores), terms.queries)),
    overGroup(times(terms.transposed(terms.shares), dOut)),
    undefined,
    g.op("Reshape", [g.op("Neg", [dSinks]), g.int([-1])]),
  ];
};

const convolution: GradientRule = ({ g, node, x: [x, taps, positions], dy }) => {
  const kernel = intAttribute(node, "kernel");
  const later = shifts(g, paddedSequences(g, dy, positions, 0, kernel - 1), kernel);
  const bySequence = splitSequences(g, dy, positions);
  const dTaps = shifts(g, paddedSequences(g, x, positions, kernel - 1), kernel).map((run) =>
    g.op("Reshape", [g.op("ReduceSum", [g.op("Mul", [run, bySequence]), g.int([0, 1])]), g.int([-1, 1, 1])]),
  );
  return [convolve(g, later.toReversed(), taps), g.op("Concat", dTaps, { axis: 2 })];
};

const scan: GradientRule = ({ g, node, x, y, dy }) => {
  const terms = new ScanTerms(g, node, x);
  const times = (a: string, b: string): string => g.op("MatMul", [a, b]);
  const [out, dOut] = [y, dy].map((value) => terms.byGroup(value));
  const du = times(terms.transposed(terms.mixing), dOut);
  const dMixing = g.op("Mul", [times(dOut, terms.transposed(terms.u)), terms.decay]);
  const dProducts = terms.causal(g.op("ReduceSum", [dMixing, g.int([2])]));
  // The running sum of a at t raises all that token t reads, and lowers all that is read of it.
  const net = g.op("Sub", [g.op("Mul", [dOut, out]), g.op("Mul", [du, terms.u])]);
  const da = g.op("CumSum", [g.op("ReduceSum", [net, g.int([4])]), g.int(3)], { reverse: 1 });
  return [du, da, times(terms.transposed(dProducts), terms.c), times(dProducts, terms.b)].map((own) =>
    terms.byToken(own),
  );
};

export const SEQUENCE_RULES: Rules = {
  // A rotation's transpose is the rotation back.
  [ROTARY]: ({ g, node, x, dy }) => {
    const frequencies = { floats: floatsAttribute(node, "frequencies").map((frequency) => -frequency) };
    return [g.op(ROTARY, [dy, x[1]], { ...node.attributes, frequencies })];
  },
  [SELF_ATTENTION]: (backward) => (backward.x[4] ? attentionWithSinks : selfAttention)(backward),
  [CAUSAL_CONVOLUTION]: convolution,
  [SELECTIVE_SCAN]: scan,
};
