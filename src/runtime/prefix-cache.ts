import { rowRanges } from "../tensor/tensor.js";
import type { Decoding, Runner } from "./runner.js";

/** A long prompt is fed in steps of this many tokens, between which it can be stopped and others get a turn. */
const STEP_TOKENS = 512;

interface State {
  decoding?: Decoding;
  fed: number[];
  /** After the last of `fed`, where known. */
  logits?: Float32Array;
}

export function commonPrefixLength(a: readonly number[], b: readonly number[]): number {
  let length = 0;
  while (length < a.length && a[length] === b[length]) length++;
  return length;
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
      const wanted = Math.min(shared, tokens.length - 1);
      const kept = wanted < state.fed.length ? decoding.rewind(wanted) : wanted;
      let logits: Float32Array = new Float32Array();
      Object.assign(state, { decoding, fed: tokens.slice(0, kept), logits: undefined });
      for (const [start, end] of rowRanges(tokens.length - kept, STEP_TOKENS)) {
        signal?.throwIfAborted();
        // A step that fails leaves some layers ahead of the others.
        Object.assign(state, { decoding: undefined, fed: [], logits: undefined });
        logits = (await decoding.feed([tokens.slice(kept + start, kept + end)])).data;
        Object.assign(state, { decoding, fed: tokens.slice(0, kept + end), logits });
      }
      return logits;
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
