/**
 * ONNX Runtime's CPU attention scores every key and then masks half of them. Here the queries go in strips, each
 * against the keys up to its end, which takes about two thirds of the time and far less memory.
 */
import { attentionShapeOf, MASKED, SELF_ATTENTION, sees } from "./attention.js";
import { type GraphBuilder, rewriteGraph } from "./builder.js";
import type { Graph, Node } from "./graph.js";
import { splitSequences } from "./sequences.js";

const STRIPS = 8;

/** Below this many tokens a sequence, the strips' own nodes cost more than they save. */
export const STRIPS_FROM = 256;

/** For sequences of at least as many tokens as there are strips. Attention with sinks is left as it is. */
export function withAttentionInStrips(graph: Graph): Graph {
  return rewriteGraph(graph, (g, node) =>
    node.op === SELF_ATTENTION && !node.inputs[4] ? [stripAttention(g, node)] : undefined,
  );
}

function stripAttention(g: GraphBuilder, node: Node): string {
  const { heads, kvHeads, headDim, window } = attentionShapeOf(node);
  const [q, k, v, positions] = node.inputs;
  const swapped = (x: string): string => g.op("Transpose", [x], { perm: [0, 2, 1, 3] });
  const byHead = (x: string): string => swapped(splitSequences(g, x, positions, [kvHeads, -1]));
  // A token's query heads of one group become neighbouring rows of one product with their shared keys.
  const queries = g.op("Reshape", [byHead(q), g.int([0, 0, -1, headDim])]);
  const [keys, values, group] = [byHead(k), byHead(v), g.int(heads / kvHeads)];

  const length = g.op("Gather", [g.op("Shape", [positions]), g.int(1)]);
  const edge = (strip: number): string => g.op("Div", [g.op("Mul", [length, g.int(strip)]), g.int(STRIPS)]);
  const rows = (x: string, ends: string[]): string =>
    g.op("Slice", [x, ...ends.map((end) => g.op("Unsqueeze", [end, g.int([0])])), g.int([2])]);
  const range = (ends: string[]): string => g.op("Range", [...ends, g.int(1)]);

  const strips = Array.from({ length: STRIPS }, (_, strip) => {
    const own = [strip, strip + 1].map((index) => g.op("Mul", [edge(index), group]));
    const seen = [g.int(0), edge(strip + 1)];
    const tokens = g.op("Unsqueeze", [g.op("Div", [range(own), group]), g.int([1])]);
    const bias = g.op("Where", [sees(g, tokens, range(seen), window), g.float(0), g.float(MASKED)]);
    const operands = [rows(queries, own), rows(keys, seen), rows(values, seen), bias];
    return g.op("Attention", operands, { scale: { float: headDim ** -0.5 } });
  });
  const joined = g.op("Reshape", [g.op("Concat", strips, { axis: 2 }), g.int([0, 0, -1, (heads / kvHeads) * headDim])]);
  return g.op("Flatten", [swapped(joined)], { axis: 2 });
}
