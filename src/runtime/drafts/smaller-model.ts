import { PrefixCache } from "../prefix-cache.js";
import type { Runner } from "../runner.js";
import { topIndices } from "../sampling.js";
import type { Draft } from "./draft.js";

/** The greedy continuation of another model with the same tokenizer. Either may have rows of padding past it. */
export function modelDraft(runner: Runner, targetVocabSize: number): Draft {
  return {
    start() {
      const cache = new PrefixCache(runner);
      let text: number[] = [];
      return {
        accept(tokens) {
          text = text.concat(tokens.map((id) => (id < runner.vocabSize ? id : 0)));
        },
        async draft(count) {
          const known = text.length;
          while (text.length < known + count && text.length <= runner.origin.contextLength)
            text.push(topIndices((await cache.logitsAfter(text)).subarray(0, targetVocabSize), 1)[0]);
          return text.slice(known);
        },
        rollBack(length) {
          text.length = length;
        },
      };
    },
  };
}
