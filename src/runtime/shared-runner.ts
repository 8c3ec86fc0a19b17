import { InputError } from "../core/errors.js";
import type { Decoding, Runner } from "./runner.js";

export interface SharedRunner extends Runner {
  /** For other work on the same engine. `step` must not wait for this runner. */
  inTurn<T>(step: () => Promise<T>): Promise<T>;
}

/** Lets many callers use `runner` at once. Their steps run one at a time, in the order in which they were asked for. */
export function shareRunner(runner: Runner): SharedRunner {
  let last: Promise<void> = Promise.resolve();
  let closing: Promise<void> | undefined;
  const inTurn = <T>(step: () => Promise<T>): Promise<T> => {
    if (closing) return Promise.reject(new InputError("This model has been closed. Load it again."));
    const result = last.then(step);
    const nothing = (): void => {};
    last = result.then(nothing, nothing);
    return result;
  };
  const share = (decoding: Decoding): Decoding => ({
    feed: (tokens) => inTurn(() => decoding.feed(tokens)),
    trace: (...question) => inTurn(() => decoding.trace(...question)),
    fork: () => share(decoding.fork()),
    rewind: (length) => decoding.rewind(length),
  });
  return {
    inTurn,
    origin: runner.origin,
    vocabSize: runner.vocabSize,
    decodingRows: (length) => runner.decodingRows(length),
    decode: (rows) => share(runner.decode(rows)),
    async *logits(sequences) {
      const pieces = runner.logits(sequences)[Symbol.asyncIterator]();
      try {
        for (;;) {
          const { done, value } = await inTurn(() => pieces.next());
          if (done) return;
          yield value;
        }
      } finally {
        await pieces.return?.();
      }
    },
    close() {
      closing ??= inTurn(() => runner.close());
      return closing;
    },
  };
}
