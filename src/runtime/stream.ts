import { type Backend, floatsIn, type Values } from "../backends/backend.js";
import type { Monitor } from "../core/monitor.js";
import type { Batch } from "../data/batches.js";
import type { Graph } from "../graph/graph.js";
import { sliceGraph } from "../graph/slice.js";
import { HIDDEN, OUTPUT, POSITIONS, type SubBlock } from "../model/sub-block.js";
import type { Weight } from "../model/weight.js";
import { type Floats, int64s, type Tensor } from "../tensor/tensor.js";
import type { ActivationStore, Held } from "./activations.js";
import { embed, loadWeights } from "./weight-cache.js";

/** Enough rows for full speed in a matrix product; few enough that the allocator reuses the memory between calls. */
export const BATCH_TOKENS = 1024;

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

export function positionsOf({ sequences, length }: Pick<Batch, "sequences" | "length">): Tensor {
  const positions = Array.from({ length: sequences * length }, (_, index) => index % length);
  return int64s([sequences, length], positions);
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

/**
 * One model's residual stream over a fixed set of batches, at the entry of some sub-block. It can be asked for any
 * value inside that sub-block, and keeps the costly ones, so that going through the sites in order repeats no product.
 */
export class Stream {
  private readonly held: Map<string, Held>[];

  constructor(
    private readonly engine: Engine,
    readonly batches: readonly Batch[],
    hidden: readonly Held[],
  ) {
    this.held = hidden.map((value) => new Map([[HIDDEN, value]]));
  }

  /** The stream at the entry of the first block. */
  static async embed(engine: Engine, table: Weight, batches: readonly Batch[]): Promise<Stream> {
    const hidden: Held[] = [];
    for (const { ids } of batches) {
      engine.signal?.throwIfAborted();
      hidden.push(await engine.activations.hold(await embed(table, ids)));
    }
    return new Stream(engine, batches, hidden);
  }

  /** `[tokens, hiddenSize]` */
  hidden(batch: number): Held {
    return this.held[batch].get(HIDDEN) as Held;
  }

  /** The weights before `name` must stay as they are until the stream has advanced, since the result may be kept. */
  async value(batch: number, { graph, weights }: Loaded, name: string): Promise<Floats> {
    this.engine.signal?.throwIfAborted();
    const held = this.held[batch];
    const known = held.get(name);
    if (known) return known.read();

    const slice = sliceFor(graph, [...held.keys()], name);
    const feeds: Record<string, Tensor> = { ...weights };
    if (slice.inputs.has(POSITIONS)) feeds[POSITIONS] = positionsOf(this.batches[batch]);
    for (const [input, value] of held) if (slice.inputs.has(input)) feeds[input] = await value.read();
    const result = floatsIn(await this.engine.backend.run(slice, feeds), name);
    if (slice.nodes.some(({ op }) => op === "Gemm")) held.set(name, await this.engine.activations.hold(result));
    return result;
  }

  /** Moves on to the output of this sub-block. */
  async advance(part: Loaded): Promise<void> {
    for (const [batch, held] of this.held.entries()) {
      if (!held.has(OUTPUT)) await this.value(batch, part, OUTPUT);
      this.held[batch] = new Map([[HIDDEN, held.get(OUTPUT) as Held]]);
      for (const [name, value] of held) if (name !== OUTPUT) await value.free();
    }
  }

  /** Moves on to the output of these sub-blocks. */
  async advanceThrough(parts: readonly SubBlock[]): Promise<void> {
    for (const { graph, weights } of parts) await this.advance({ graph, weights: await loadWeights(weights) });
  }

  /** Moves to where another stream over the same batches is. */
  async follow(other: Stream): Promise<void> {
    for (const [batch, held] of this.held.entries()) {
      for (const value of held.values()) await value.free();
      this.held[batch] = new Map([[HIDDEN, await this.engine.activations.hold(await other.hidden(batch).read())]]);
    }
  }

  async free(): Promise<void> {
    for (const held of this.held.splice(0)) for (const value of held.values()) await value.free();
  }
}
