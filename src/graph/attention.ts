/**
 * The two operators of mtcli's own. Each stands for a few ONNX nodes, and stays one node until its use is known,
 * because a whole-sequence pass, a step with a KV cache and an export each spell it differently.
 */
import { type GraphBuilder, rewriteGraph } from "./builder.js";
import { floatAttribute, floatsAttribute, type Graph, intAttribute, type Node } from "./graph.js";

/** (x `[tokens, heads × headDim]`, positions `[sequences, length]`): rotates the two halves of each head. */
export const ROTARY = "mtcli.Rotary";

/** (q, k, v, positions): causal attention within each sequence, with grouped queries and an optional window. */
export const SELF_ATTENTION = "mtcli.SelfAttention";

export interface Rope {
  /** Radians per position, `[headDim / 2]`. */
  readonly frequencies: readonly number[];
  /** Multiplies the sines and cosines. */
  readonly scale: number;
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
  return g.op("RotaryEmbedding", [x, table("Cos"), table("Sin")], { num_heads: intAttribute(node, "heads") });
}

/** `[tokens, width]` to `[sequences, length, ...tail]`. */
export function splitSequences(g: GraphBuilder, x: string, positions: string, tail: readonly number[] = [-1]): string {
  const shape = g.once(`shape ${positions} ${tail}`, () =>
    g.op("Concat", [g.op("Shape", [positions]), g.int(tail)], { axis: 0 }),
  );
  return g.op("Reshape", [x, shape]);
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
  if (!graph.nodes.some(({ op }) => op === ROTARY || op === SELF_ATTENTION)) return graph;
  return rewriteGraph(graph, (g, node) => {
    const flatten = (x: string): string[] => [g.op("Flatten", [x], { axis: 2 })];
    if (node.op === SELF_ATTENTION) return flatten(wholeSequenceAttention(g, node));
    if (node.op !== ROTARY) return undefined;
    return flatten(rotaryEmbedding(g, node, splitSequences(g, node.inputs[0], node.inputs[1])));
  });
}
