import { InputError } from "../../core/errors.js";
import { floats } from "../../tensor/tensor.js";
import type { PrefixCache, Verified } from "../prefix-cache.js";
import type { Draft, Drafter } from "./draft.js";

const DEFAULT_GUESSES = 3;

/**
 * Gives a generation its logits, several positions to a pass of the model. It has no say in the choice of a token: the
 * logits after a guess are used only if the guess is what was chosen. So any sampler draws just what it would alone.
 */
export class Speculation {
  /** How many guesses had been accepted in this pass before the latest logits. */
  depth = 0;
  private readonly drafter: Drafter;
  private guesses: readonly number[] = [];
  private verified?: Verified;
  /** How many tokens the drafter has accepted. */
  private told = 0;

  constructor(
    private readonly draft: Draft,
    private readonly cache: PrefixCache,
    private readonly vocabSize: number,
  ) {
    this.drafter = draft.start();
  }

  /** `tokens` grows by one from call to call. At most `left` more are wanted. */
  async logitsAfter(tokens: readonly number[], left: number, signal?: AbortSignal): Promise<Float32Array> {
    if (this.verified && this.guesses[this.depth] === tokens.at(-1)) return this.verified.logits[++this.depth];
    const count = Math.min(this.draft.guesses ?? DEFAULT_GUESSES, left - 1);
    this.guesses = this.verified && count > 0 ? await this.guess(tokens, this.verified, count) : [];
    const { guesses, draft } = this;
    this.verified = await this.cache.verify([...tokens, ...guesses], guesses.length + 1, draft.taps ?? [], signal);
    this.depth = 0;
    return this.verified.logits[0];
  }

  private async guess(tokens: readonly number[], verified: Verified, count: number): Promise<readonly number[]> {
    const { drafter, told, vocabSize } = this;
    if (told > 0) await drafter.rollBack?.(told);
    const rows = verified.states.slice(Math.max(0, told - 1), tokens.length - 1);
    const states = floats([rows.length, rows[0]?.length ?? 0]);
    for (const [index, row] of rows.entries()) states.data.set(row, index * row.length);
    await drafter.accept(tokens.slice(told), states);
    this.told = tokens.length;

    const guesses = await drafter.draft(count);
    if (Array.isArray(guesses) && guesses.every((id) => Number.isInteger(id) && id >= 0 && id < vocabSize))
      return guesses.slice(0, count);
    throw new InputError(`The draft gave ${String(guesses)}. Return a list of token ids from 0 to ${vocabSize - 1}.`);
  }
}
