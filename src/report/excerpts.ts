import type { Tokenizer } from "../data/tokenizer.js";
import type { Excerpt } from "../fidelity/breakdown.js";
import type { TextExcerpt } from "./types.js";

/** UTF-8 spreads a character over at most this many bytes, and so tokens. */
const MAX_PIECES = 4;

/** A character that takes several tokens is the text of the last of them, and the others have none. */
export function spellExcerpt({ lead, tokens }: Excerpt, tokenizer: Tokenizer): TextExcerpt {
  // Some decoders drop the space at the start of a text, so each token is decoded after another.
  const anchor = tokenizer.encode("a", { addSpecialTokens: false });
  const skipped = tokenizer.decode(anchor).length;
  const spell = (...ids: number[]): string => tokenizer.decode([...anchor, ...ids]).slice(skipped);

  const ids = [...lead, ...tokens.map(({ id }) => id)];
  const texts: string[] = [];
  while (texts.length < ids.length) {
    const rest = ids.slice(texts.length, texts.length + MAX_PIECES);
    const whole = rest.findIndex((_, last) => !spell(...rest.slice(0, last + 1)).endsWith("\uFFFD"));
    const count = whole > 0 && !spell(...rest.slice(0, whole + 1)).includes("\uFFFD") ? whole + 1 : 1;
    texts.push(...new Array<string>(count - 1).fill(""), spell(...rest.slice(0, count)));
  }
  return {
    lead: texts.slice(0, lead.length).join(""),
    tokens: tokens.map(({ kl, baseTop, candidateTop }, index) => ({
      text: texts[lead.length + index],
      kl,
      original: spell(baseTop),
      compressed: spell(candidateTop),
      mismatch: baseTop !== candidateTop,
    })),
  };
}
