/** Learns the demo model's tokenizer: byte-level byte-pair encoding, as GPT-2 has it. */
import type { JsonObject } from "../core/json.js";
import { byteSpellings } from "../data/token-bytes.js";

export const SPECIAL_TOKENS = ["<s>", "</s>"];

const WORDS = /'s|'t|'re|'ve|'m|'ll|'d| ?\p{L}+| ?\p{N}+| ?[^\s\p{L}\p{N}]+|\s+(?!\S)|\s+/gu;

/** Joins the most frequent pair of tokens, `count` times. Gives the pairs, by their spellings. */
export function learnMerges(texts: readonly string[], count: number): [string, string][] {
  const frequencies = new Map<string, number>();
  for (const text of texts)
    for (const [word] of text.matchAll(WORDS)) frequencies.set(word, (frequencies.get(word) ?? 0) + 1);
  const words = [...frequencies].map(([word, times]) => ({ tokens: [...Buffer.from(word)], times }));
  const spellings = byteSpellings();
  const size = spellings.length + count;
  const merges: [string, string][] = [];
  while (merges.length < count) {
    const pairs = new Float64Array(size * size);
    for (const { tokens, times } of words)
      for (let i = 1; i < tokens.length; i++) pairs[tokens[i - 1] * size + tokens[i]] += times;
    const best = pairs.reduce((most, times, pair) => (times > pairs[most] ? pair : most), 0);
    const [left, right] = [Math.floor(best / size), best % size];
    for (const { tokens } of words) {
      for (let i = 1; i < tokens.length; i++)
        if (tokens[i - 1] === left && tokens[i] === right) tokens.splice(i - 1, 2, spellings.length);
    }
    merges.push([spellings[left], spellings[right]]);
    spellings.push(spellings[left] + spellings[right]);
  }
  return merges;
}

/** A tokenizer.json whose ids are the special tokens, the bytes, and then the merges. Every text starts with `<s>`. */
export function tokenizerJson(merges: readonly [string, string][]): JsonObject {
  const tokens = [...SPECIAL_TOKENS, ...byteSpellings(), ...merges.map((pair) => pair.join(""))];
  const byteLevel = { type: "ByteLevel", add_prefix_space: false, trim_offsets: true, use_regex: true };
  const start = { SpecialToken: { id: "<s>", type_id: 0 } };
  const [first, second] = ["A", "B"].map((id) => ({ Sequence: { id, type_id: 0 } }));
  const flags = { single_word: false, lstrip: false, rstrip: false, normalized: false, special: true };
  return {
    version: "1.0",
    added_tokens: SPECIAL_TOKENS.map((content, id) => ({ id, content, ...flags })),
    normalizer: null,
    pre_tokenizer: byteLevel,
    post_processor: {
      type: "TemplateProcessing",
      single: [start, first],
      pair: [start, first, start, second],
      special_tokens: { "<s>": { id: "<s>", ids: [0], tokens: ["<s>"] } },
    },
    decoder: byteLevel,
    model: { type: "BPE", vocab: Object.fromEntries(tokens.map((token, id) => [token, id])), merges },
  };
}
