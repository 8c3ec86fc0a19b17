import type { Draft } from "./draft.js";

const LONGEST_MATCH = 4;

/** What followed the latest earlier occurrence of the longest run of tokens that the text ends with. */
export function lookUp(text: readonly number[], count: number): number[] {
  let best = { length: 0, next: 0 };
  for (let next = text.length - 1; next > 0 && best.length < LONGEST_MATCH; next--) {
    let length = 0;
    while (length < Math.min(LONGEST_MATCH, next) && text[next - 1 - length] === text[text.length - 1 - length])
      length++;
    if (length > best.length) best = { length, next };
  }
  if (best.length === 0) return [];
  // A copy that reaches the end of the text goes on into itself.
  return Array.from({ length: count }, (_, i) => text[best.next + (i % (text.length - best.next))]);
}

export const ngramDraft: Draft = {
  start() {
    let text: number[] = [];
    return {
      accept(tokens) {
        text = text.concat(tokens);
      },
      draft: (count) => lookUp(text, count),
    };
  },
};
