import { UnsupportedError } from "../../core/errors.js";
import { type LanguageModel, stateValuesPerSequence } from "../../model/language-model.js";
import type { Floats } from "../../tensor/tensor.js";

/** A cheap guesser of what a model will write. The model checks each guess, so a draft changes only the speed. */
export interface Draft {
  /** Where it reads the model's residual stream: after so many layers. Default none. */
  readonly taps?: readonly number[];
  /** How many tokens to ask it for at a time. Default 3. */
  readonly guesses?: number;
  /** Called once for each generation. Several may run at a time. */
  start(): Drafter;
}

/** A draft's view of one text. Each round is `accept`, `draft`, the model's check, and `rollBack`. */
export interface Drafter {
  /**
   * These tokens are added to the text, the prompt's first. With `taps`, `states` has a row for each token but the
   * text's first: the stream at the position before that token, the taps side by side.
   */
  accept(tokens: readonly number[], states: Floats): void | Promise<void>;
  /** Up to `count` tokens that may come next. */
  draft(count: number): readonly number[] | Promise<readonly number[]>;
  /** Forgets its guesses, which follow the first `length` tokens. Those that were right come back through `accept`. */
  rollBack?(length: number): void | Promise<void>;
}

/** @internal */
export function requireRewindable(model: LanguageModel): void {
  if (stateValuesPerSequence(model) === 0) return;
  throw new UnsupportedError(
    `${model.origin.file ?? model.origin.folder} has Mamba layers, whose state cannot give a wrong guess back. ` +
      "Run it without a draft.",
  );
}
