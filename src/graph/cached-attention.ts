import { attentionShapeOf, MASKED, SELF_ATTENTION, sees, seesWithin, softmaxWithSinks } from "./attention.js";
import { type GraphBuilder, rewriteGraph } from "./builder.js";
import type { Graph, Node } from "./graph.js";
import { splitSequences } from "./sequences.js";

/**
 * Makes the graph's attention read a KV cache. It gains the inputs `past_keys` and `past_values`
 * (`[sequences, kvHeads, capacity, headDim]`), of which each sequence uses the slots before its first position, and
 * the outputs `new_keys` and `new_values` (`[sequences, kvHeads, length, headDim]`) for the caller to store.
 * Old and new keys are scored apart, so that a step never copies the cache.
 */
export function withKvCache(graph: Graph): Graph {
  return rewriteGraph(graph, (g, node) => (node.op === SELF_ATTENTION ? [cachedAttention(g, node)] : undefined));
}

function cachedAttention(g: GraphBuilder, node: Node): string {
  const { heads, kvHeads, headDim, window } = attentionShapeOf(node);
  const positions = node.inputs[3];
  const [queries, keys, values] = [heads, kvHeads, kvHeads].map((count, i) =>
    g.op("Transpose", [splitSequences(g, node.inputs[i], positions, [count, headDim])], { perm: [0, 2, 1, 3] }),
  );
  g.output("new_keys", keys);
  g.output("new_values", values);
  const [pastKeys, pastValues] = [g.input("past_keys"), g.input("past_values")];

  const size = (x: string): string => g.op("Shape", [x], { start: 2, end: 3 });
  const slots = g.op("Range", [g.int(0), g.op("Squeeze", [size(pastKeys)]), g.int(1)]);
  const query = g.op("Unsqueeze", [positions, g.int([1, 3])]);
  const filled = g.op("Less", [slots, g.op("ReduceMin", [query, g.int([2])])]);
  const visible = [g.op("And", [filled, sees(g, query, slots, window)]), seesWithin(g, positions, window)];
  const bias = g.op("Where", [g.op("Concat", visible, { axis: 3 }), g.float(0), g.float(MASKED)]);

  // The query heads of one group become rows of one product with their shared keys.
  const grouped = g.op("Reshape", [g.op("Mul", [queries, g.float(headDim ** -0.5)]), g.int([0, kvHeads, -1, headDim])]);
  const pieces = [pastKeys, keys].map((k) => g.op("MatMul", [grouped, g.op("Transpose", [k], { perm: [0, 1, 3, 2] })]));
  const scores = g.op("Add", [
    g.op("Concat", pieces, { axis: 3 }),
    g.op("Tile", [bias, g.int([1, 1, heads / kvHeads, 1])]),
  ]);
  const sizes = g.op("Concat", [size(pastKeys), size(keys)], { axis: 0 });
  const sinks = node.inputs[4];
  const sinkOfRow = (): string => {
    const each = g.op("Expand", [g.op("Reshape", [sinks, g.int([heads, 1])]), size(keys)]);
    return g.op("Reshape", [each, g.int([kvHeads, -1, 1])]);
  };
  const shares = sinks ? softmaxWithSinks(g, scores, sinkOfRow())[0] : g.op("Softmax", [scores], { axis: -1 });
  const [old, recent] = g.multi("Split", [shares, sizes], 2, { axis: 3 });
  const mixed = g.op("Add", [g.op("MatMul", [old, pastValues]), g.op("MatMul", [recent, values])]);
  const byHead = g.op("Reshape", [mixed, g.int([0, heads, -1, headDim])]);
  return g.op("Flatten", [g.op("Transpose", [byHead], { perm: [0, 2, 1, 3] })], { axis: 2 });
}
