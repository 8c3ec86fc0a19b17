/** An imported ONNX model, cut into blocks where one tensor carries all the state. */
import type { ModelProto } from "onnx-buf";
import { hashOf } from "../core/hash.js";
import { type Graph, type ValueType, valuesRead } from "../graph/graph.js";
import { serializeGraph } from "../graph/proto.js";
import { sliceGraph } from "../graph/slice.js";
import type { Shape } from "../tensor/tensor.js";
import type { Block, ModeRecord } from "./model.js";
import { layersOf } from "./network-layers.js";
import type { Part } from "./part.js";

/** A graph and its weights, whether a whole network or a piece of one. */
export type Wiring = Pick<Part, "graph" | "weights">;

/** Values keep their names in the whole network. A part may read the network's inputs, and the `exit` before it. */
export interface NetworkPart extends Part {
  readonly spec: { readonly kind: "graph"; readonly digest: string };
  /** Absent in the last, which gives the network's outputs. */
  readonly exit?: string;
}

export interface NetworkOrigin {
  readonly family: "onnx";
  readonly file: string;
  /** With its external data. */
  readonly files: readonly string[];
  /** The file less its nodes and tensors: metadata, inputs and outputs, and the operator sets to write. */
  readonly envelope: ModelProto;
}

/** The run that found `graph.shapes`. */
export interface Trial {
  /** How many samples were in it. */
  readonly batch: number;
  /** Whether the network takes no other number. */
  readonly fixed: boolean;
  /** The values that are float32. */
  readonly floats: ReadonlySet<string>;
}

/** The indices that pruning kept on one axis, counted in the network that was loaded. */
export interface Kept {
  readonly axis: number;
  readonly indices: readonly number[];
}

export interface Network {
  readonly kind: "network";
  /** Oldest first. */
  readonly history: readonly ModeRecord[];
  /** @internal */
  readonly blocks: readonly Block<NetworkPart>[];
  /** @internal All blocks together. */
  readonly graph: Graph;
  /** @internal What a caller feeds. */
  readonly inputs: ReadonlyMap<string, ValueType>;
  /** @internal */
  readonly origin: NetworkOrigin;
  /** @internal */
  readonly trial: Trial;
  /** @internal Why it can only be converted, as a clause. */
  readonly obstacle?: string;
  /** @internal For each value that lost channels. */
  readonly lineage?: Readonly<Record<string, Kept>>;
}

/** @internal Whether all inputs have the examples on their first axis. If not, one example is a whole tensor for each input. */
export function isBatched(inputs: Network["inputs"]): boolean {
  const shapes = [...inputs.values()].map(({ shape = ["?"] }) => shape);
  const firsts = new Set(shapes.map(([first]) => (typeof first === "string" ? "free" : first)));
  // As in [sequence, batch, …], or a bare vector.
  const isOther = shapes.some(([first, second]) => Number(first) > 1 && typeof second !== "number");
  return firsts.size <= 1 && shapes.every(({ length }) => length > 0) && !isOther;
}

/** Before each layer, the last value that alone carries everything that weights have had a part in so far. */
function cutsOf(wiring: Wiring, floats: ReadonlySet<string>): string[] {
  const { graph, weights } = wiring;
  const layers = new Set(layersOf(wiring).map(({ node }) => node));
  const lastUse = new Map(graph.nodes.flatMap((node, index) => valuesRead(node).map((name) => [name, index] as const)));
  for (const name of graph.outputs.keys()) lastUse.set(name, graph.nodes.length);
  const [live, cuts] = [new Set<string>(), [] as string[]];
  let [candidate, holdsLayer]: [string | undefined, boolean] = [undefined, false];
  for (const [index, node] of graph.nodes.entries()) {
    if (layers.has(node)) {
      if (candidate && !cuts.includes(candidate)) cuts.push(candidate);
      holdsLayer = true;
    }
    const learned = valuesRead(node).filter((name) => live.has(name) || Object.hasOwn(weights, name));
    // A weight that is read again later keeps its readers in one block.
    if (learned.length > 0) for (const name of [...learned, ...node.outputs]) live.add(name);
    for (const name of live) if ((lastUse.get(name) ?? 0) <= index) live.delete(name);
    const [only] = live;
    if (holdsLayer && live.size === 1 && floats.has(only) && !graph.outputs.has(only)) candidate = only;
  }
  return cuts;
}

export function partFrom({ graph, weights }: Wiring, exit?: string): NetworkPart {
  const own = Object.entries(weights).filter(([name]) => graph.inputs.has(name));
  return {
    spec: { kind: "graph", digest: hashOf(serializeGraph(graph)) },
    graph,
    weights: Object.fromEntries(own),
    exit,
  };
}

/** A network like `base` that computes `wiring`. */
export function rewired(base: Omit<Network, "blocks" | "graph">, wiring: Wiring): Network {
  const { graph, weights } = wiring;
  const cuts = cutsOf(wiring, base.trial.floats);
  const blocks = [...cuts, undefined].map((exit, index) => {
    const slice = sliceGraph(graph, cuts.slice(index - 1, index), exit ? [exit] : [...graph.outputs.keys()]);
    return { prefix: "", parts: [partFrom({ graph: slice, weights }, exit)] };
  });
  return { ...base, graph, blocks };
}

/** @internal */
export function wiringOf({ graph, blocks }: Network): Wiring {
  return { graph, weights: Object.assign({}, ...blocks.map(({ parts }) => parts[0].weights)) };
}

/** As it was in the trial run. */
export function shapeIn(graph: Graph, name: string): Shape | undefined {
  return graph.shapes?.get(name) ?? graph.constants.get(name)?.shape;
}
