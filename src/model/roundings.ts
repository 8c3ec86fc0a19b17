/** The rounding of activations and of the KV cache, which follows from the encodings of a sub-block's weights. */
import { SELF_ATTENTION } from "../graph/attention.js";
import { GraphBuilder } from "../graph/builder.js";
import type { Graph, Node } from "../graph/graph.js";
import { isCalibrated, roundValues } from "../graph/rounding.js";
import type { InputRounding } from "../tensor/codecs/codec.js";
import type { Shape } from "../tensor/tensor.js";
import type { Part } from "./part.js";
import type { Weight } from "./weight.js";

/** The layer whose encoding gives the cache's type. */
export const CACHE_LAYER = "self_attn.o_proj";

/** Calibrated scales are weights of the shape `[1]`, with compressed-tensors' names. */
export const CACHE_SCALES = ["self_attn.k_scale", "self_attn.v_scale"] as const;

export const CACHE_SCALE = /\.([kv])_scale$/;

export function inputScaleName(layer: string, rounding: InputRounding): string | undefined {
  if (!isCalibrated(rounding)) return undefined;
  return `${layer}.${rounding.type === "nvfp4" ? "input_global_scale" : "input_scale"}`;
}

/** These are no parameters: they are neither trained nor counted. */
export function isRoundingScale(name: string): boolean {
  return /\.input_(global_)?scale$/.test(name) || CACHE_SCALE.test(name);
}

/** The keys, after any rotation, and the values: what the cache holds. */
export function cachedValues({ nodes }: Graph): string[] {
  return nodes.find(({ op }) => op === SELF_ATTENTION)?.inputs.slice(1, 3) ?? [];
}

/** A value that is read rounded. Servers fuse the layers that read one value, and take the largest of their scales. */
interface Use {
  value: string;
  width: number;
  rounding: InputRounding;
  scales: string[];
  /** Nodes, and which of their inputs it is. */
  readers: [Node, number][];
}

function usesIn({ graph, weights }: Part): Use[] {
  const uses = new Map<string, Use>();
  const add = (node: Node, input: number, width: number, rounding: InputRounding, scale?: string): void => {
    const value = node.inputs[input];
    const key = JSON.stringify([value, rounding]);
    const use = uses.get(key) ?? { value, width, rounding, scales: [], readers: [] };
    use.readers.push([node, input]);
    if (scale) use.scales.push(scale);
    uses.set(key, use);
  };
  const cache = weights[`${CACHE_LAYER}.weight`]?.encoding.cache;
  for (const node of graph.nodes) {
    const weight = node.op === "Gemm" ? weights[node.inputs[1]] : undefined;
    const inputs = weight?.encoding.inputs;
    if (inputs) add(node, 0, weight.shape[1], inputs, inputScaleName(node.inputs[1].replace(/\.weight$/, ""), inputs));
    if (node.op !== SELF_ATTENTION || !cache) continue;
    for (const [index, scale] of CACHE_SCALES.entries()) add(node, index + 1, 0, { type: cache, per: "tensor" }, scale);
  }
  return [...uses.values()];
}

/** A graph from `x` and the scales to the rounded `x`, which is its last node's output. */
export function roundingGraph(width: number, rounding: InputRounding, scales: readonly string[]): Graph {
  const g = new GraphBuilder();
  const given = scales.map((name) => g.input(name, { dtype: "float32", shape: [1] }));
  const scale = given.length > 0 ? given.reduce((a, b) => g.op("Max", [a, b])) : undefined;
  const rounded = roundValues(g, g.input("x"), width, rounding, scale);
  g.output(rounded, rounded);
  return g.build();
}

/**
 * Puts into a plain graph the rounding that the part's encodings call for, and asks `weightFor` for the scales of it.
 * Every value keeps its name, so that a site's input is the value before rounding.
 */
export function withRoundings<P extends Part>(part: P, weightFor: (name: string, shape: Shape) => Weight): P {
  const uses = usesIn(part);
  if (uses.length === 0) return part;
  const [inputs, constants, weights] = [new Map(part.graph.inputs), new Map(part.graph.constants), { ...part.weights }];
  const replacements = new Map(part.graph.nodes.map((node) => [node, [{ ...node, inputs: [...node.inputs] }]]));
  for (const [index, { value, width, rounding, scales, readers }] of uses.entries()) {
    const piece = roundingGraph(width, rounding, scales);
    const here = (name: string): string =>
      name === "x" ? value : scales.includes(name) ? name : `rounding_${index}/${name}`;
    for (const name of scales) {
      inputs.set(name, { dtype: "float32", shape: [1] });
      weights[name] = weightFor(name, [1]);
    }
    for (const [name, tensor] of piece.constants) constants.set(here(name), tensor);
    const nodes = piece.nodes.map((node) => ({
      ...node,
      inputs: node.inputs.map(here),
      outputs: node.outputs.map(here),
    }));
    replacements.get(readers[0][0])?.unshift(...nodes);
    for (const [node, input] of readers) {
      const reader = replacements.get(node)?.at(-1);
      if (reader) reader.inputs[input] = nodes[nodes.length - 1].outputs[0];
    }
  }
  return { ...part, weights, graph: { ...part.graph, inputs, constants, nodes: [...replacements.values()].flat() } };
}
