import { floatsIn, type Values } from "../backends/backend.js";
import type { Batch } from "../data/batches.js";
import type { Graph } from "../graph/graph.js";
import { HIDDEN, OUTPUT, POSITIONS, type SubBlock } from "../model/sub-block.js";
import type { Weight } from "../model/weight.js";
import type { Floats, Tensor } from "../tensor/tensor.js";
import type { Held } from "./activations.js";
import { type Engine, Flow, type Loaded, type StreamSource } from "./flow.js";
import { positionsFrom } from "./kv-cache.js";
import { embed, loadWeights } from "./weight-cache.js";

/** Enough rows for full speed in a matrix product; few enough that the allocator reuses the memory between calls. */
export const BATCH_TOKENS = 1024;

export function positionsOf({ sequences, length }: Pick<Batch, "sequences" | "length">): Tensor {
  return positionsFrom(new Array<number>(sequences).fill(0), length);
}

/** A language model's residual stream, `[tokens, hiddenSize]` for each batch. */
export class Stream extends Flow<Batch> {
  constructor(engine: Engine, batches: readonly Batch[], hidden: readonly Held[]) {
    super(engine, batches, hidden, HIDDEN);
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

  static source(table: Weight, batches: readonly Batch[]): StreamSource<Stream> {
    return {
      batches,
      begin: (engine) => Stream.embed(engine, table, batches),
      resume: (engine, hidden) => new Stream(engine, batches, hidden),
    };
  }

  protected async given(batch: Batch, wanted: Graph["inputs"]): Promise<Values> {
    return wanted.has(POSITIONS) ? { [POSITIONS]: positionsOf(batch) } : {};
  }

  /** The output of any sub-block here. It uses no inner value that is kept, and keeps none. */
  async fresh(batch: number, { graph, weights }: Loaded): Promise<Floats> {
    const feeds = {
      ...weights,
      [HIDDEN]: await this.hidden(batch).read(),
      [POSITIONS]: positionsOf(this.batches[batch]),
    };
    return floatsIn(await this.engine.backend.run(graph, feeds), OUTPUT);
  }

  /** Moves on to the output of this sub-block. */
  advance(part: Loaded): Promise<void> {
    return this.moveTo(part, OUTPUT, HIDDEN);
  }

  /** Moves on to the output of these sub-blocks. */
  async advanceThrough(parts: readonly SubBlock[]): Promise<void> {
    for (const { graph, weights } of parts) await this.advance({ graph, weights: await loadWeights(weights) });
  }
}
