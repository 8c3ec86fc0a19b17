/**
 * Attention's two operators, which are mtcli's own. Each stands for a few ONNX nodes, and stays one node until its use
 * is known, because a whole-sequence pass, a step with a KV cache and an export each spell it differently.
 */
import { type GraphBuilder, rewriteGraph } from "./builder.js";
import { floatAttribute, floatsAttribute, type Graph, intAttribute, type Node } from "./graph.js";
import { GroupedLayout, splitSequences } from "./sequences.js";
import { wholeSequenceStateSpace } from "./state-space.js";

/** (x `[tokens, heads × headDim]`, positions `[sequences, length]`): rotates the two halves of each head. */
export const ROTARY = "mtcli.Rotary";

/** (q, k, v, positions, perhaps sinks): causal attention within each sequence, with grouped queries and any window. */
export const SELF_ATTENTION = "mtcli.SelfAttention";

export interface Rope {
  /** Radians per position, `[headDim / 2]`. */
  readonly frequencies: readonly number[];
  /** Multiplies the sines and cosines. */
  readonly scale: number;
  /** The frequencies cover only the first channels of each head. The others stay as they are. */
  readonly partial?: boolean;
}

export interface AttentionShape {
  readonly heads: number;
  readonly kvHeads: number;
  readonly headDim: number;
  /** How many positions a query sees, its own included. Absent: all before it. */
  readonly window?: number;
}

/** Added to a masked score. Finite, so that a row that is masked whole gives no NaN. */
export const MASKED = -1e30;

export function rotary(g: GraphBuilder, x: string, positions: string, heads: number, rope: Rope): string {
  return g.op(ROTARY, [x, positions], {
    heads,
    frequencies: { floats: rope.frequencies },
    scale: { float: rope.scale },
    ...(rope.partial && { rotated: 2 * rope.frequencies.length }),
  });
}

export function selfAttention(g: GraphBuilder, inputs: readonly string[], shape: AttentionShape): string {
  const { heads, kvHeads, headDim, window = 0 } = shape;
  return g.op(SELF_ATTENTION, inputs, { heads, kvHeads, headDim, window });
}

export function attentionShapeOf(node: Node): AttentionShape {
  return {
    heads: intAttribute(node, "heads"),
    kvHeads: intAttribute(node, "kvHeads"),
    headDim: intAttribute(node, "headDim"),
    window: intAttribute(node, "window") || undefined,
  };
}

/** A Rotary node in ONNX's terms, for an `x` of `[sequences, length, width]`. */
export function rotaryEmbedding(g: GraphBuilder, node: Node, x: string): string {
  const positions = node.inputs[1];
  const frequencies = g.float(floatsAttribute(node, "frequencies"));
  const scale = floatAttribute(node, "scale");
  const angles = g.once(`angles ${positions} ${frequencies}`, () =>
    g.op("Mul", [g.op("Unsqueeze", [g.op("Cast", [positions], { to: 1 }), g.int([2])]), frequencies]),
  );
  const table = (op: string): string =>
    g.once(`${op} ${angles} ${scale}`, () =>
      scale === 1 ? g.op(op, [angles]) : g.op("Mul", [g.op(op, [angles]), g.float(scale)]),
    );
  const rotated = intAttribute(node, "rotated", 0);
  return g.op("RotaryEmbedding", [x, table("Cos"), table("Sin")], {
    num_heads: intAttribute(node, "heads"),
    ...(rotated > 0 && { rotary_embedding_dim: rotated }),
  });
}

/** Whether a query sees a key, from their positions, which must broadcast against each other. */
export function sees(g: GraphBuilder, query: string, key: string, window: number | undefined): string {
  const causal = g.op("LessOrEqual", [key, query]);
  if (window === undefined) return causal;
  return g.op("And", [causal, g.op("Greater", [key, g.op("Sub", [query, g.int(window)])])]);
}

/** `[sequences, 1, length, length]`: which of its own sequence's keys each query sees. */
export function seesWithin(g: GraphBuilder, positions: string, window: number | undefined): string {
  const [query, key] = [3, 2].map((axis) => g.op("Unsqueeze", [positions, g.int([1, axis])]));
  return sees(g, query, key, window);
}

/** The softmax of `scores` over their last axis with `sinks` as one more: the keys' shares, and the sink's. */
export function softmaxWithSinks(g: GraphBuilder, scores: string, sinks: string): [keys: string, sunk: string] {
  const column = g.op("Expand", [
    sinks,
    g.op("Concat", [g.op("Shape", [scores], { end: -1 }), g.int([1])], { axis: 0 }),
  ]);
  const all = g.op("Softmax", [g.op("Concat", [scores, column], { axis: -1 })], { axis: -1 });
  const sizes = g.op("Concat", [g.op("Shape", [scores], { start: -1 }), g.int([1])], { axis: 0 });
  const [keys, sunk] = g.multi("Split", [all, sizes], 2, { axis: -1 });
  return [keys, sunk];
}

/** Attention with sinks, which ONNX's operator lacks. */
export class GroupedAttention extends GroupedLayout {
  /** Scaled. */
  readonly queries: string;
  readonly keys: string;
  readonly values: string;
  readonly shares: string;
  readonly sunk: string;

  constructor(g: GraphBuilder, shape: AttentionShape, [q, k, v, positions, sinks]: readonly string[]) {
    super(g, positions, shape.kvHeads, shape.headDim);
    this.queries = this.byGroup(g.op("Mul", [q, g.float(shape.headDim ** -0.5)]));
    this.keys = this.byGroup(k);
    this.values = this.byGroup(v);
    const visible = g.op("Unsqueeze", [seesWithin(g, positions, shape.window), g.int([1])]);
    const scores = g.op("Add", [
      g.op("MatMul", [this.queries, this.transposed(this.keys)]),
      g.op("Where", [visible, g.float(0), g.float(MASKED)]),
    ]);
    [this.shares, this.sunk] = softmaxWithSinks(g, scores, g.op("Reshape", [sinks, g.int([shape.kvHeads, -1, 1, 1])]));
  }
}

function wholeSequenceAttention(g: GraphBuilder, node: Node): string {
  const { heads, kvHeads, window } = attentionShapeOf(node);
  const positions = node.inputs[3];
  const inputs = node.inputs.slice(0, 3).map((x) => splitSequences(g, x, positions));
  const counts = { q_num_heads: heads, kv_num_heads: kvHeads };
  if (window === undefined) return g.op("Attention", inputs, { ...counts, is_causal: 1 });
  return g.op("Attention", [...inputs, seesWithin(g, positions, window)], counts);
}

/** Replaces mtcli's operators by standard ones. */
export function toStandardOperators(graph: Graph): Graph {
  if (!graph.nodes.some(({ op }) => op.startsWith("mtcli."))) return graph;
  return rewriteGraph(graph, (g, node) => {
    const flatten = (x: string): string[] => [g.op("Flatten", [x], { axis: 2 })];
    if (node.op === SELF_ATTENTION && node.inputs[4]) {
      const terms = new GroupedAttention(g, attentionShapeOf(node), node.inputs);
      return [terms.byToken(g.op("MatMul", [terms.shares, terms.values]))];
    }
    if (node.op === SELF_ATTENTION) return flatten(wholeSequenceAttention(g, node));
    if (node.op !== ROTARY) return wholeSequenceStateSpace(g, node);
    return flatten(rotaryEmbedding(g, node, splitSequences(g, node.inputs[0], node.inputs[1])));
  });
}
