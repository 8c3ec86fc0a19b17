import { type Backend, fetched, floatsIn, type Placed, release, type Values } from "../backends/backend.js";
import type { Monitor } from "../core/monitor.js";
import type { Graph } from "../graph/graph.js";
import { sliceGraph } from "../graph/slice.js";
import { BYTE_PRODUCT } from "../linalg/byte-products.js";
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

const COSTLY = new Set(["Gemm", "MatMul", "Conv", "ConvTranspose", BYTE_PRODUCT]);

/**
 * One model's state over a fixed set of batches, at the entry of some part. It can be asked for any value inside that
 * part, and keeps the costly ones, so that going through the layers in order repeats no product.
 */
export abstract class Flow<Batch> {
  private readonly held: Map<string, Held>[];
  /** The present part's weights, on the device. */
  private readonly placed = new Map<Tensor, Placed>();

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
  async value(batch: number, part: Loaded, name: string, keep = true): Promise<Floats> {
    this.engine.signal?.throwIfAborted();
    const held = this.held[batch];
    const known = held.get(name);
    if (known) return known.read();

    const slice = sliceFor(part.graph, [...held.keys()], name);
    if (slice.nodes.length === 0)
      return floatsIn({ ...part.weights, ...(await this.given(this.batches[batch], slice.inputs)) }, name);
    const result = await this.compute(batch, part, name);
    const values = await fetched(result);
    if (keep && slice.nodes.some(({ op }) => COSTLY.has(op)))
      held.set(name, await this.engine.activations.hold(result));
    else release(result);
    return values;
  }

  private async compute(batch: number, { graph, weights }: Loaded, name: string): Promise<Placed> {
    const { backend, signal } = this.engine;
    signal?.throwIfAborted();
    const held = this.held[batch];
    const slice = sliceFor(graph, [...held.keys()], name);
    const feeds: Record<string, Tensor | Placed> = { ...(await this.given(this.batches[batch], slice.inputs)) };
    for (const input of slice.inputs.keys()) {
      const [weight, value] = [weights[input], held.get(input)];
      if (weight?.dtype === "float32" && !this.placed.has(weight)) this.placed.set(weight, await backend.place(weight));
      feeds[input] ??= value ? await value.feed() : (this.placed.get(weight) ?? weight);
    }
    return (await backend.keep(slice, feeds))[name];
  }

  /**
   * Drops the inner values that are kept. The engine fuses nodes, so only a stream that keeps none is sure to advance to
   * the same bits as one that was never asked for any.
   */
  async forget(): Promise<void> {
    for (const held of this.held) {
      for (const [name, value] of held) if (name !== this.entry && held.delete(name)) await value.free();
    }
  }

  private dropWeights(): void {
    for (const weight of this.placed.values()) release(weight);
    this.placed.clear();
  }

  /** Makes the part's value `output` the state, which the next part calls `entry`. */
  protected async moveTo(part: Loaded, output: string, entry: string): Promise<void> {
    for (const [batch, held] of this.held.entries()) {
      const state = held.get(output) ?? (await this.engine.activations.hold(await this.compute(batch, part, output)));
      this.held[batch] = new Map([[entry, state]]);
      for (const value of held.values()) if (value !== state) await value.free();
    }
    this.entry = entry;
    this.dropWeights();
  }

  /** Moves to where another stream over the same batches is. */
  async follow(other: Flow<Batch>): Promise<void> {
    this.entry = other.entry;
    this.dropWeights();
    for (const [batch, held] of this.held.entries()) {
      for (const value of held.values()) await value.free();
      this.held[batch] = new Map([[this.entry, await this.engine.activations.hold(await other.hidden(batch).read())]]);
    }
  }

  async free(): Promise<void> {
    this.dropWeights();
    for (const held of this.held.splice(0)) for (const value of held.values()) await value.free();
  }
}

/** How a stream is begun, and how it is taken up again at a block from the state that was saved there. */
export interface StreamSource<S> {
  readonly batches: readonly unknown[];
  begin(engine: Engine): Promise<S>;
  resume(engine: Engine, hidden: readonly Held[], block: number): S;
}
