/** Mamba's two operators. As with attention, each stays one node until it is known whether there is a past. */
import { type GraphBuilder, rewriteGraph } from "./builder.js";
import { type Graph, intAttribute, type Node } from "./graph.js";
import { GroupedLayout, splitSequences } from "./sequences.js";

/** (x `[tokens, channels]`, taps `[channels, 1, kernel]`, positions): each channel over its own last few tokens. */
export const CAUSAL_CONVOLUTION = "mtcli.CausalConvolution";

/**
 * (u `[tokens, heads × headDim]`, a `[tokens, heads]`, B and C `[tokens, groups × stateSize]`, positions). For each
 * head, with its group's B and C: state ← exp(aₜ) state + uₜ Bₜᵀ, and yₜ = state Cₜ.
 */
export const SELECTIVE_SCAN = "mtcli.SelectiveScan";

export interface ScanShape {
  readonly heads: number;
  readonly headDim: number;
  readonly groups: number;
  readonly stateSize: number;
}

export function causalConvolution(g: GraphBuilder, x: string, taps: string, positions: string, kernel: number): string {
  return g.op(CAUSAL_CONVOLUTION, [x, taps, positions], { kernel });
}

export function selectiveScan(g: GraphBuilder, inputs: readonly string[], shape: ScanShape): string {
  const { heads, headDim, groups, stateSize } = shape;
  return g.op(SELECTIVE_SCAN, inputs, { heads, headDim, groups, stateSize });
}

const END = 2 ** 31 - 1;

function range(g: GraphBuilder, x: string, axis: number, start: number, end: number): string {
  return g.op("Slice", [x, g.int([start]), g.int([end]), g.int([axis])]);
}

/** `x` (`[tokens, channels]`) by sequence, with zeros before and after each. */
export function paddedSequences(g: GraphBuilder, x: string, positions: string, before: number, after = 0): string {
  return g.op("Pad", [splitSequences(g, x, positions), g.int([0, before, 0, 0, after, 0])]);
}

/** The `kernel` runs of `length` tokens in `[sequences, kernel − 1 + length, channels]`, earliest first. */
export function shifts(g: GraphBuilder, padded: string, kernel: number): string[] {
  return Array.from({ length: kernel }, (_, k) => range(g, padded, 1, k, k + 1 - kernel || END));
}

/** Σₖ runs[k] × taps[:, 0, k], as `[tokens, channels]`. */
export function convolve(g: GraphBuilder, runs: readonly string[], taps: string): string {
  const terms = runs.map((run, k) => g.op("Mul", [run, g.op("Reshape", [range(g, taps, 2, k, k + 1), g.int([-1])])]));
  return g.op("Flatten", [g.op("Sum", terms)], { axis: 2 });
}

/** A scan as a masked product, as in the paper. */
export class ScanTerms extends GroupedLayout {
  readonly u: string;
  readonly a: string;
  readonly b: string;
  readonly c: string;
  /** `[…, length, length]`: how much of token s is left at token t. */
  readonly decay: string;
  /** The decay times Cₜ·Bₛ. */
  readonly mixing: string;

  constructor(g: GraphBuilder, node: Node, inputs = node.inputs) {
    const [headDim, groups, stateSize] = ["headDim", "groups", "stateSize"].map((name) => intAttribute(node, name));
    const positions = inputs[4];
    super(g, positions, groups, headDim);
    this.u = this.byGroup(inputs[0]);
    this.a = this.byGroup(inputs[1], 1);
    this.b = this.byGroup(inputs[2], stateSize);
    this.c = this.byGroup(inputs[3], stateSize);
    // Summed from s on. The difference of two sums from the start would lose the small steps beside the large.
    const square = g.op("Expand", [this.a, g.op("Shape", [positions], { start: 1 })]);
    const sums = g.op("CumSum", [g.op("Trilu", [square, g.int(-1)], { upper: 0 }), g.int(3)]);
    this.decay = g.op("Exp", [sums]);
    this.mixing = g.op("Mul", [this.decay, this.causal(g.op("MatMul", [this.c, this.transposed(this.b)]))]);
  }

  /** Zeros where s is after t. */
  causal(x: string): string {
    return this.g.op("Trilu", [x], { upper: 0 });
  }
}

/** Either operator, for sequences with no past. Undefined for any other node. */
export function wholeSequenceStateSpace(g: GraphBuilder, node: Node): string[] | undefined {
  if (node.op === CAUSAL_CONVOLUTION) {
    const [[x, taps, positions], kernel] = [node.inputs, intAttribute(node, "kernel")];
    return [convolve(g, shifts(g, paddedSequences(g, x, positions, kernel - 1), kernel), taps)];
  }
  if (node.op !== SELECTIVE_SCAN) return undefined;
  const terms = new ScanTerms(g, node);
  return [terms.byToken(g.op("MatMul", [terms.mixing, terms.u]))];
}

/**
 * Makes the graph go on from a state. It gains the inputs `past_window` (`[sequences, kernel − 1, channels]`) and
 * `past_state` (`[sequences, groups, heads of a group, headDim, stateSize]`), and the outputs `new_window` and
 * `new_state` that take their place.
 */
export function withState(graph: Graph): Graph {
  return rewriteGraph(graph, (g, node) => {
    if (node.op === CAUSAL_CONVOLUTION) {
      const [[x, taps, positions], kernel] = [node.inputs, intAttribute(node, "kernel")];
      const padded = g.op("Concat", [g.input("past_window"), splitSequences(g, x, positions)], { axis: 1 });
      g.output("new_window", range(g, padded, 1, 1 - kernel || END, END));
      return [convolve(g, shifts(g, padded, kernel), taps)];
    }
    if (node.op !== SELECTIVE_SCAN) return undefined;
    const terms = new ScanTerms(g, node);
    const past = g.input("past_state");
    const left = g.op("Exp", [g.op("CumSum", [terms.a, g.int(3)])]);
    const last = (x: string): string => range(g, x, 3, -1, END);
    const added = g.op("MatMul", [g.op("Mul", [terms.transposed(terms.u), last(terms.decay)]), terms.b]);
    g.output("new_state", g.op("Add", [g.op("Mul", [past, last(left)]), added]));
    const remembered = g.op("Mul", [terms.transposed(g.op("MatMul", [past, terms.transposed(terms.c)])), left]);
    return [terms.byToken(g.op("Add", [g.op("MatMul", [terms.mixing, terms.u]), remembered]))];
  });
}
