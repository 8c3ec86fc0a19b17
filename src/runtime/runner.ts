import type { Origin } from "../model/language-model.js";
import type { Floats } from "../tensor/tensor.js";

export interface Traced {
  /** `[count, vocabSize]` */
  logits: Floats;
  /** `[tokens, taps × hiddenSize]` */
  states: Floats;
}

/** Some sequences that are being continued, with their KV cache. */
export interface Decoding {
  /** Appends `tokens[row]` to each sequence, and gives the logits after the last one: `[rows, vocabSize]`. */
  feed(tokens: readonly ArrayLike<number>[]): Promise<Floats>;
  /**
   * For one sequence: appends `tokens`, and gives the logits after each of the last `count`, and the residual stream
   * of all after so many layers as each of `taps` says. A model that runs as one file has no taps.
   */
  trace(tokens: readonly number[], count: number, taps: readonly number[]): Promise<Traced>;
  /** A copy that goes on by itself. */
  fork(): Decoding;
  /** Forgets the tokens after the first `length`, or more where a state cannot be wound back. Gives how many are left. */
  rewind(length: number): number;
}

/** A language model that can be run, whatever it is stored as. */
export interface Runner {
  readonly origin: Origin;
  readonly vocabSize: number;
  /** The logits at every position, sequence after sequence, in pieces of at most `logitRows(vocabSize)` positions. */
  logits(sequences: readonly Int32Array[]): AsyncIterable<Floats>;
  /** How many sequences of that length to decode together. */
  decodingRows(length: number): number;
  decode(rows: number): Decoding;
  close(): Promise<void>;
}

/** Logits are never held for more positions than this, so that memory does not follow vocabulary × length. */
export function logitRows(vocabSize: number): number {
  return Math.max(16, Math.min(512, 2 ** Math.floor(Math.log2(8e6 / vocabSize))));
}
