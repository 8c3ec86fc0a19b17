import type { ChatMessage, Tokenizer } from "./tokenizer.js";

/** Tokens, with 1 in `mask` for each that the model is to write. */
export interface MaskedSample {
  readonly ids: readonly number[];
  readonly mask: readonly number[];
}

export function commonPrefixLength(a: readonly number[], b: readonly number[]): number {
  let length = 0;
  while (length < a.length && a[length] === b[length]) length++;
  return length;
}

export function encodeTurns(tokenizer: Tokenizer, messages: readonly ChatMessage[], open: boolean): number[] {
  const text = tokenizer.applyChatTemplate(messages, { addGenerationPrompt: open });
  return tokenizer.encode(text, { addSpecialTokens: false });
}

/**
 * The assistant's tokens are what the template writes for its turn after the generation prompt, so the template needs
 * no markers. Where one rewrites earlier turns, a new sample starts: each turn keeps the context that it was written in.
 */
export function maskAssistant(tokenizer: Tokenizer, messages: readonly ChatMessage[], seqLen: number): MaskedSample[] {
  const samples: MaskedSample[] = [];
  for (const [turn, { role, content, ...rest }] of messages.entries()) {
    if (role !== "assistant" || turn === 0 || (content.trim() === "" && Object.keys(rest).length === 0)) continue;
    const ids = encodeTurns(tokenizer, messages.slice(0, turn + 1), false).slice(0, seqLen);
    const start = commonPrefixLength(encodeTurns(tokenizer, messages.slice(0, turn), true), ids);
    if (start === ids.length) break;
    const last = samples.at(-1);
    const earlier = last && commonPrefixLength(last.ids, ids) === last.ids.length ? samples.pop() : undefined;
    samples.push({ ids, mask: ids.map((_, place) => (place >= start ? 1 : (earlier?.mask[place] ?? 0))) });
  }
  return samples;
}
