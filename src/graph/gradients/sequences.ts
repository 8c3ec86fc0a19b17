/** Operators that mix the tokens of a sequence, other than plain attention. */
import { attentionShapeOf, GroupedAttention, SELF_ATTENTION } from "../attention.js";
import { intAttribute } from "../graph.js";
import { splitSequences } from "../sequences.js";
import { CAUSAL_CONVOLUTION, convolve, paddedSequences, ScanTerms, SELECTIVE_SCAN, shifts } from "../state-space.js";
import { PRODUCT_RULES } from "./products.js";
import type { GradientRule, Rules } from "./rule.js";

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
  const [out, dOut] = [y, dy].map((value) => terms.byGroup(value, terms.shape.headDim));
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
  [SELF_ATTENTION]: (backward) => (backward.x[4] ? attentionWithSinks : PRODUCT_RULES[SELF_ATTENTION])(backward),
  [CAUSAL_CONVOLUTION]: convolution,
  [SELECTIVE_SCAN]: scan,
};
