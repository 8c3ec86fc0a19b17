/** Where a scale on a layer's inputs can be undone. It is read from the graph, so it holds for any family. */
import { attentionShapeOf, SELF_ATTENTION } from "../../graph/attention.js";
import { type Graph, intAttribute, type Node } from "../../graph/graph.js";
import { onlyReader, readersOf } from "../../model/network-layers.js";
import type { Site, SubBlock } from "../../model/sub-block.js";

/** Dividing row `rows[i]` of each weight, with `offset` added to it, divides channel i of the value and nothing else. */
export interface Fold {
  weights: string[];
  offset: number;
  rows: number[];
}

export const producerOf = ({ nodes }: Graph, value: string): Node | undefined =>
  nodes.find(({ outputs }) => outputs[0] === value);

/** The weight of an RMS norm, and what is added to it: 1 in Gemma. */
export function gainOf(
  { graph, weights }: SubBlock,
  norm: Node | undefined,
): { weight: string; offset: number } | undefined {
  if (norm?.op !== "RMSNormalization") return undefined;
  const sum = producerOf(graph, norm.inputs[1]);
  const operands = sum?.op === "Add" ? sum.inputs : [norm.inputs[1]];
  const [weight, added] = [operands.find((name) => weights[name]), operands.find((name) => !weights[name])];
  const offset = added === undefined ? [0] : graph.constants.get(added)?.data;
  return weight && offset?.length === 1 ? { weight, offset: Number(offset[0]) } : undefined;
}

export function isLinear({ weights }: SubBlock, node: Node | undefined): node is Node {
  return (
    node?.op === "Gemm" && intAttribute(node, "transB", 0) === 1 && node.inputs.slice(1).every((name) => weights[name])
  );
}

function foldInto(part: SubBlock, value: string, width: number): Fold | undefined {
  const [node, readers] = [producerOf(part.graph, value), readersOf(part)];
  const rows = [...new Array(width).keys()];
  const through = (input: string, size = width): Fold | undefined =>
    onlyReader(readers, input) ? foldInto(part, input, size) : undefined;
  const gain = gainOf(part, node);
  if (gain)
    return part.weights[gain.weight].shape[0] === width
      ? { weights: [gain.weight], offset: gain.offset, rows }
      : undefined;
  if (node?.op === "Mul") return node.inputs.map((input) => through(input)).findLast(Boolean);
  if (node?.op === SELF_ATTENTION) {
    // The query heads of a group read one head of values, so they must share its scales.
    const { heads, kvHeads, headDim } = attentionShapeOf(node);
    const inner = through(node.inputs[2], kvHeads * headDim);
    return (
      inner && {
        ...inner,
        rows: rows.map((i) => inner.rows[headDim * Math.floor(i / headDim / (heads / kvHeads)) + (i % headDim)]),
      }
    );
  }
  return isLinear(part, node) && part.weights[node.inputs[1]].shape[0] === width
    ? { weights: node.inputs.slice(1), offset: 0, rows }
    : undefined;
}

/** Undefined where something else reads the site's input too, or it does not follow one weight linearly. */
export function foldOf(part: SubBlock, { input, layers }: Site): Fold | undefined {
  const own = layers.map((layer) => `${layer}.weight`);
  const isOnlyRead = readersOf(part)
    .get(input)
    ?.every((node) => isLinear(part, node) && own.includes(node.inputs[1]));
  return isOnlyRead ? foldInto(part, input, part.weights[own[0]].shape[1]) : undefined;
}
