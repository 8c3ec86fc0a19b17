import { type Backend, floatsIn, type Values } from "../backends/backend.js";
import type { Monitor } from "../core/monitor.js";
import type { Graph } from "../graph/graph.js";
import { sliceGraph } from "../graph/slice.js";
import type { Floats, Tensor } from "../tensor/tensor.js";
import type { ActivationStore, Held } from "./activations.js";

/** What streams run on. */
export interface Engine extends Monitor {
  readonly backend: Backend;
  readonly activations: ActivationStore;
}

/** A graph with values for its weights. */
export interface Loaded {
  readonly graph: Graph;
  readonly weights: Values;
}

const slices = new WeakMap<Graph, Map<string, Graph>>();

/** The same Graph object for the same question, so that the backend compiles it once. */
export function sliceFor(graph: Graph, known: readonly string[], wanted: string): Graph {
  const byKey = slices.get(graph) ?? new Map<string, Graph>();
  const key = `${known} ${wanted}`;
  const slice = byKey.get(key) ?? sliceGraph(graph, known, [wanted]);
  slices.set(graph, byKey.set(key, slice));
  return slice;
}

const COSTLY = new Set(["Gemm", "MatMul", "Conv", "ConvTranspose"]);

/**
 * One model's state over a fixed set of batches, at the entry of some part. It can be asked for any value inside that
 * part, and keeps the costly ones, so that going through the layers in order repeats no product.
 */
export abstract class Flow<Batch> {
  private readonly held: Map<string, Held>[];

  /** @param entry what the part calls the state; `hidden` is empty where there is none yet */
  constructor(
    protected readonly engine: Engine,
    readonly batches: readonly Batch[],
    hidden: readonly Held[],
    private entry: string,
  ) {
    this.held = batches.map((_, batch) => new Map(hidden[batch] ? [[entry, hidden[batch]]] : []));
  }

  /** The inputs that come from the batch itself. Those that `wanted` does not list may be left out. */
  protected abstract given(batch: Batch, wanted: Graph["inputs"]): Promise<Values>;

  hidden(batch: number): Held {
    return this.held[batch].get(this.entry) as Held;
  }

  /** Unless `keep` is off, the weights before `name` must stay as they are until the stream has advanced. */
  async value(batch: number, { graph, weights }: Loaded, name: string, keep = true): Promise<Floats> {
    this.engine.signal?.throwIfAborted();
    const held = this.held[batch];
    const known = held.get(name);
    if (known) return known.read();

    const slice = sliceFor(graph, [...held.keys()], name);
    const feeds: Record<string, Tensor> = { ...weights, ...(await this.given(this.batches[batch], slice.inputs)) };
    for (const [input, value] of held) if (slice.inputs.has(input)) feeds[input] = await value.read();
    const result = floatsIn(feeds[name] ? feeds : await this.engine.backend.run(slice, feeds), name);
    if (keep && slice.nodes.some(({ op }) => COSTLY.has(op)))
      held.set(name, await this.engine.activations.hold(result));
    return result;
  }

  /** Makes the part's value `output` the state, which the next part calls `entry`. */
  protected async moveTo(part: Loaded, output: string, entry: string): Promise<void> {
    for (const [batch, held] of this.held.entries()) {
      const state =
        held.get(output) ?? (await this.engine.activations.hold(await this.value(batch, part, output, false)));
      this.held[batch] = new Map([[entry, state]]);
      for (const value of held.values()) if (value !== state) await value.free();
    }
    this.entry = entry;
  }

  /** Moves to where another stream over the same batches is. */
  async follow(other: Flow<Batch>): Promise<void> {
    this.entry = other.entry;
    for (const [batch, held] of this.held.entries()) {
      for (const value of held.values()) await value.free();
      this.held[batch] = new Map([[this.entry, await this.engine.activations.hold(await other.hidden(batch).read())]]);
    }
  }

  async free(): Promise<void> {
    for (const held of this.held.splice(0)) for (const value of held.values()) await value.free();
  }
}

/** How a stream is begun, and how it is taken up again at a block from the state that was saved there. */
export interface StreamSource<S> {
  readonly batches: readonly unknown[];
  begin(engine: Engine): Promise<S>;
  resume(engine: Engine, hidden: readonly Held[], block: number): S;
}
