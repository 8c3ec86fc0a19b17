import { commonPrefixLength } from "../data/conversation.js";
import { type Floats, rowRanges, rowsOf } from "../tensor/tensor.js";
import type { Decoding, Runner } from "./runner.js";

/** A long prompt is fed in steps of this many tokens, between which it can be stopped and others get a turn. */
const STEP_TOKENS = 512;

interface State {
  decoding?: Decoding;
  fed: number[];
  /** After the last of `fed`, where known. */
  logits?: Float32Array;
  /** The stream at `taps`, for the first so many of `fed`. */
  tapped?: { taps: string; rows: readonly Float32Array[] };
}

/** Treat both as read-only. */
export interface Verified {
  logits: readonly Float32Array[];
  /** A row for each token of the sequence, where there are taps. */
  states: readonly Float32Array[];
}

const listRows = (matrix: Floats): Float32Array[] =>
  rowRanges(matrix.shape[0], 1).map((row) => rowsOf(matrix, row).data);

/** Feeds what follows the first `wanted` tokens, or what of them can be kept. `feed` gives the last token's logits. */
async function extend(
  state: State,
  decoding: Decoding,
  tokens: readonly number[],
  wanted: number,
  feed: (start: number, end: number) => Promise<Float32Array | undefined>,
  signal?: AbortSignal,
): Promise<void> {
  const kept = wanted < state.fed.length ? decoding.rewind(wanted) : wanted;
  const tapped = state.tapped && { ...state.tapped, rows: state.tapped.rows.slice(0, kept) };
  Object.assign(state, { decoding, fed: tokens.slice(0, kept), logits: undefined, tapped });
  for (const [start, end] of rowRanges(tokens.length - kept, STEP_TOKENS)) {
    signal?.throwIfAborted();
    // A step that fails leaves some layers ahead of the others.
    Object.assign(state, { decoding: undefined, fed: [], logits: undefined });
    const logits = await feed(kept + start, kept + end);
    Object.assign(state, { decoding, fed: tokens.slice(0, kept + end), logits });
  }
}

/**
 * The KV cache of one sequence. It is asked about a whole sequence, and computes only what follows the part that it
 * has seen, so rolling back is asking about other tokens. Calls take effect in the order in which they were made.
 */
export class PrefixCache {
  constructor(
    private readonly runner: Runner,
    private state: Promise<State> = Promise.resolve({ fed: [] }),
  ) {}

  /** The logits of the token that follows `sequence`. Treat them as read-only. */
  logitsAfter(sequence: readonly number[], signal?: AbortSignal): Promise<Float32Array> {
    const tokens = [...sequence];
    return this.inTurn(async (state) => {
      const shared = commonPrefixLength(tokens, state.fed);
      if (state.logits && shared === tokens.length && shared === state.fed.length) return state.logits;
      const decoding = state.decoding ?? this.runner.decode(1);
      const feed = async (start: number, end: number): Promise<Float32Array> =>
        (await decoding.feed([tokens.slice(start, end)])).data;
      await extend(state, decoding, tokens, Math.min(shared, tokens.length - 1), feed, signal);
      return state.logits as Float32Array;
    });
  }

  /** The logits after each of the last `count` tokens of `sequence`, and the stream at `taps`. */
  verify(sequence: readonly number[], count: number, taps: readonly number[], signal?: AbortSignal): Promise<Verified> {
    const tokens = [...sequence];
    return this.inTurn(async (state) => {
      const decoding = state.decoding ?? this.runner.decode(1);
      const first = tokens.length - count;
      if (state.tapped?.taps !== String(taps)) state.tapped = { taps: String(taps), rows: [] };
      // Tokens that were fed without these taps are fed again.
      const known = taps.length > 0 ? state.tapped.rows.length : first;
      const logits: Float32Array[] = [];
      const feed = async (start: number, end: number): Promise<Float32Array | undefined> => {
        const traced = await decoding.trace(tokens.slice(start, end), Math.max(0, end - Math.max(start, first)), taps);
        logits.push(...listRows(traced.logits));
        const rows = taps.length > 0 ? [...(state.tapped?.rows ?? []), ...listRows(traced.states)] : [];
        state.tapped = { taps: String(taps), rows };
        return logits.at(-1);
      };
      const reusable = Math.min(commonPrefixLength(tokens, state.fed), first, known);
      await extend(state, decoding, tokens, reusable, feed, signal);
      return { logits, states: state.tapped.rows };
    });
  }

  fork(): PrefixCache {
    const copy = this.inTurn(async (state): Promise<State> => ({ ...state, decoding: state.decoding?.fork() }));
    // Whoever uses the copy hears of a failure, and nobody else needs to.
    copy.catch(() => {});
    return new PrefixCache(this.runner, copy);
  }

  private inTurn<T>(work: (state: State) => Promise<T>): Promise<T> {
    const before = this.state;
    const result = before.then(work);
    this.state = result.then(
      () => before,
      () => before.catch((): State => ({ fed: [] })),
    );
    return result;
  }
}
