import { InputError } from "../core/errors.js";
import type { Decoding, Runner } from "./runner.js";

/** Lets many callers use `runner` at once. Their steps run one at a time, in the order in which they were asked for. */
export function shareRunner(runner: Runner): Runner {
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
    fork: () => share(decoding.fork()),
    rewind: (length) => decoding.rewind(length),
  });
  return {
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
