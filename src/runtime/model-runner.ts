import { floatsIn, type Values } from "../backends/backend.js";
import { toBatches } from "../data/batches.js";
import { withKvCache } from "../graph/cached-attention.js";
import type { Graph, Node } from "../graph/graph.js";
import { withState } from "../graph/state-space.js";
import { multiply } from "../linalg/multiply.js";
import {
  HEAD_WEIGHT,
  kvValuesPerToken,
  type LanguageModel,
  type Origin,
  stateValuesPerSequence,
} from "../model/language-model.js";
import { HIDDEN, OUTPUT, POSITIONS, type SubBlock } from "../model/sub-block.js";
import { streamScale } from "../model/sub-blocks/builder.js";
import { piecesOf } from "../model/weight.js";
import { setSubmatrix } from "../tensor/layout.js";
import { type Floats, floats, type RowRange, rowRanges, rowsOf } from "../tensor/tensor.js";
import { type Engine, sliceFor } from "./flow.js";
import { KvCache, positionsFrom } from "./kv-cache.js";
import { RecurrentState } from "./recurrent-state.js";
import { type Decoding, logitRows, type Runner } from "./runner.js";
import { BATCH_TOKENS, Stream } from "./stream.js";
import { embed, loadWeights, WeightCache } from "./weight-cache.js";

/** Fixed, not taken from the machine: what shares a batch can change a logit's last bit, and so a sampled text. */
const KV_CACHE_BYTES = 1 << 30;
const MAX_DECODING_ROWS = 128;

/** Tokens that go through the blocks together when scoring. More would only cost memory. */
export const SCORING_TOKENS = 16 * BATCH_TOKENS;

/** The KV cache and the recurrent state of one sequence. */
export function sequenceBytes(model: LanguageModel, length: number): number {
  return 4 * (length * kvValuesPerToken(model) + stateValuesPerSequence(model));
}

/** What a sub-block keeps of the tokens so far: keys and values, a state, or nothing. */
type Past = KvCache | RecurrentState | undefined;

export function decodingRows(model: LanguageModel, length: number): number {
  return Math.max(1, Math.min(MAX_DECODING_ROWS, Math.floor(KV_CACHE_BYTES / sequenceBytes(model, length))));
}

/** The same number of new tokens for some neighbouring sequences. */
interface Piece {
  rows: RowRange;
  /** The position of each row's first token. */
  starts: number[];
  length: number;
  hidden: Floats;
}

/** Runs a Model through its own graphs, a sub-block at a time, keeping up to `cacheBytes` of weights in memory. */
export class ModelRunner implements Runner {
  readonly origin: Origin;
  readonly vocabSize: number;
  private readonly parts: SubBlock[];
  private readonly cachedGraphs = new Map<SubBlock, Graph>();
  private cache: WeightCache;

  constructor(
    readonly model: LanguageModel,
    private readonly engine: Engine,
    private readonly cacheBytes: number,
  ) {
    this.origin = model.origin;
    this.vocabSize = model.head.spec.vocabSize;
    this.parts = model.blocks.flatMap(({ parts }) => parts);
    this.cache = new WeightCache(cacheBytes);
  }

  async *logits(sequences: readonly Int32Array[]): AsyncIterable<Floats> {
    const longest = sequences.reduce((most, { length }) => Math.max(most, length), 1);
    for (const [first, end] of rowRanges(sequences.length, Math.ceil(SCORING_TOKENS / longest))) {
      const batches = toBatches(sequences.slice(first, end), BATCH_TOKENS);
      const stream = await Stream.embed(this.engine, this.model.embedding, batches);
      try {
        // Each weight is used once for many tokens here, so caching it would cost more memory than it saves time.
        await stream.advanceThrough(this.parts);
        for (const [index, { sequences: count, length }] of batches.entries()) {
          const hidden = await stream.hidden(index).read();
          for (const sequence of rowRanges(count * length, length)) {
            for (const rows of rowRanges(length, logitRows(this.vocabSize))) {
              yield await this.project(rowsOf(rowsOf(hidden, sequence), rows));
            }
          }
        }
      } finally {
        await stream.free();
      }
    }
  }

  decodingRows(length: number): number {
    return decodingRows(this.model, length);
  }

  decode(rows: number): Decoding {
    const caches = this.parts.map(({ spec }): Past => {
      if (spec.kind === "mamba") return RecurrentState.empty(rows, spec);
      return spec.kind === "attention" ? KvCache.empty(rows, spec) : undefined;
    });
    return this.decodeFrom(new Array<number>(rows).fill(0), caches);
  }

  private decodeFrom(lengths: number[], caches: Past[]): Decoding {
    const rows = lengths.length;
    const { blocks, head } = this.model;
    const { hiddenSize } = head.spec;
    /** `observe` sees the stream after each number of layers, from none to all. */
    const advance = async (
      tokens: readonly ArrayLike<number>[],
      observe?: (layers: number, pieces: readonly Piece[]) => void,
    ): Promise<Piece[]> => {
      const pieces = await this.embedPieces(tokens, lengths);
      observe?.(0, pieces);
      let index = 0;
      for (const [layer, { parts }] of blocks.entries()) {
        for (const part of parts) {
          const weights = await loadWeights(part.weights, (weight) => this.cache.read(weight));
          for (const piece of pieces) piece.hidden = await this.step(part, weights, piece, caches[index]);
          index++;
        }
        observe?.(layer + 1, pieces);
      }
      for (const [row, { length }] of tokens.entries()) lengths[row] += length;
      return pieces;
    };
    const feed = async (tokens: readonly ArrayLike<number>[]): Promise<Floats> => {
      const last = floats([rows, hiddenSize]);
      for (const { rows: range, starts, length, hidden } of await advance(tokens)) {
        for (const i of starts.keys())
          setSubmatrix(last, rowsOf(hidden, [(i + 1) * length - 1, (i + 1) * length]), range[0] + i, 0);
      }
      return this.project(last);
    };
    const trace: Decoding["trace"] = async (tokens, count, taps) => {
      const [first, { length }] = [lengths[0], tokens];
      const [states, final] = [floats([length, taps.length * hiddenSize]), floats([length, hiddenSize])];
      const copy = (pieces: readonly Piece[], to: Floats, column: number): void => {
        for (const { starts, hidden } of pieces) setSubmatrix(to, hidden, starts[0] - first, column);
      };
      const pieces = await advance([tokens], (layers, now) => {
        for (const [i, tap] of taps.entries()) if (tap === layers) copy(now, states, i * hiddenSize);
      });
      copy(pieces, final, 0);
      // A draft is also for other runtimes, so it reads the stream at the size that it has in those.
      const scale = streamScale(head.spec);
      if (scale !== 1) states.data.set(states.data.map((value) => value * scale));
      const logits = count > 0 ? await this.project(rowsOf(final, [length - count, length])) : floats([0, 0]);
      return { logits, states };
    };
    return {
      feed,
      trace,
      fork: () =>
        this.decodeFrom(
          [...lengths],
          caches.map((own) => own?.copy()),
        ),
      rewind(length) {
        const kept = Math.min(length, ...lengths);
        const states = caches.filter((own) => own instanceof RecurrentState);
        // The slots past a sequence's length are never read, but a state cannot give a token back.
        if (states.length === 0 || lengths.every((own) => own === kept)) return lengths.fill(kept)[0];
        for (const state of states) state.clear();
        return lengths.fill(0)[0];
      },
    };
  }

  /** The final norm of the stream after the last block. */
  normalize(hidden: Floats): Promise<Floats> {
    return this.headValue(hidden, this.model.head.sites[0].input);
  }

  /** The final norm and the head. Another tool's checkpoint may round what passes between them. */
  async project(hidden: Floats): Promise<Floats> {
    const product = this.model.head.graph.nodes.find(({ inputs }) => inputs[1] === HEAD_WEIGHT) as Node;
    return this.unembed(await this.headValue(hidden, product.inputs[0]));
  }

  /** The head, over slices of the vocabulary, as the whole of it may be too large for memory or for one array. */
  async unembed(normed: Floats): Promise<Floats> {
    const table = this.model.head.weights[HEAD_WEIGHT];
    const logits = floats([normed.shape[0], this.vocabSize]);
    for (const rows of piecesOf(table)) {
      const slice = await multiply(this.engine.backend, normed, await this.cache.read(table, rows), {
        transposeB: true,
      });
      setSubmatrix(logits, slice, 0, rows[0]);
    }
    return logits;
  }

  /** Drops the cached weights. The runner can still be used. */
  async close(): Promise<void> {
    this.cache = new WeightCache(this.cacheBytes);
  }

  /** A value of the head's graph from before its product. */
  private async headValue(hidden: Floats, name: string): Promise<Floats> {
    const { backend, signal } = this.engine;
    signal?.throwIfAborted();
    const { graph, weights } = this.model.head;
    const { [HEAD_WEIGHT]: _, ...others } = weights;
    const feeds = { ...(await loadWeights(others, (weight) => this.cache.read(weight))), [HIDDEN]: hidden };
    return floatsIn(await backend.run(sliceFor(graph, [], name), feeds), name);
  }

  /** One token for every row is one piece; prompts go row by row, in pieces of bounded length. */
  private async embedPieces(tokens: readonly ArrayLike<number>[], lengths: readonly number[]): Promise<Piece[]> {
    const { embedding } = this.model;
    if (tokens.every(({ length }) => length === 1)) {
      const hidden = await embed(
        embedding,
        tokens.map((row) => row[0]),
      );
      return [{ rows: [0, tokens.length], starts: [...lengths], length: 1, hidden }];
    }
    const pieces: Piece[] = [];
    for (const [row, ids] of tokens.entries()) {
      for (const [start, end] of rowRanges(ids.length, BATCH_TOKENS / 4)) {
        const hidden = await embed(embedding, Array.from(ids).slice(start, end));
        pieces.push({ rows: [row, row + 1], starts: [lengths[row] + start], length: end - start, hidden });
      }
    }
    return pieces;
  }

  private async step(part: SubBlock, weights: Values, piece: Piece, cache: Past): Promise<Floats> {
    const { backend, signal } = this.engine;
    signal?.throwIfAborted();
    const feeds = { ...weights, [HIDDEN]: piece.hidden };
    if (!cache) return floatsIn(await backend.run(part.graph, feeds), OUTPUT);

    const graph = this.cachedGraphs.get(part) ?? (cache instanceof KvCache ? withKvCache : withState)(part.graph);
    this.cachedGraphs.set(part, graph);
    const { rows, starts, length } = piece;
    const positions = positionsFrom(starts, length);
    const results = await backend.run(graph, { ...feeds, [POSITIONS]: positions, ...cache.feeds(rows) });
    cache.store(rows, results, starts);
    return floatsIn(results, OUTPUT);
  }
}
