import { isUtf8 } from "node:buffer";
import { Tokenizer } from "@huggingface/tokenizers";
import type { JsonObject } from "../core/json.js";

const CACHED_WORDS = 50_000;
const LONGEST_CACHED_WORD = 64;

/** What we use of @huggingface/tokenizers. Its own declarations do not resolve under Node's module rules. */
export interface Engine {
  encode(text: string, options: { add_special_tokens: boolean }): { ids: number[] };
  decode(ids: number[], options: { skip_special_tokens: boolean }): string;
  model: Model;
  added_tokens_map: Map<string, { id: number; special: boolean }>;
  pre_tokenizer: PreTokenizer | null;
  post_processor: { post_process(tokens: string[]): { tokens: string[] } } | null;
  decoder: Decoder | null;
}

interface Model {
  /** By id, added tokens included. It may have holes. */
  vocab: (string | undefined)[];
  tokens_to_ids: Map<string, number>;
  unk_token?: string | null;
}

interface BpeModel extends Model {
  merges: [string, string][];
  byte_fallback: boolean;
  end_of_word_suffix?: string | null;
  bpe(word: string): string[];
}

interface PreTokenizer {
  config?: { type: string };
  tokenizers?: (PreTokenizer | null)[];
  pattern?: RegExp;
}

interface Decoder {
  config: { type: string };
  decode(tokens: string[]): string;
  decoders?: (Decoder | null)[];
  text_decoder?: { decode(bytes: Uint8Array): string };
}

/** The library's tokenizer for a tokenizer.json, mended where it departs from the Rust library that Python calls. */
export function createEngine(definition: JsonObject): Engine {
  const absent = { added_tokens: [], normalizer: null, pre_tokenizer: null, post_processor: null, decoder: null };
  // The clean-up is on by default here, and deletes the space in "a ." that BPE has kept.
  const engine: Engine = new Tokenizer({ ...absent, ...definition }, { clean_up_tokenization_spaces: false });
  mendPreTokenizer(engine.pre_tokenizer);
  mendDecoder(engine.decoder);
  if (isBpe(engine.model)) mendBpe(engine.model);
  return engine;
}

function isBpe(model: Model): model is BpeModel {
  return "merges" in model;
}

/** JavaScript's `\d` is ASCII only, and its `\s` has U+FEFF and lacks U+0085. Rust follows Unicode for both. */
function mendPreTokenizer(step: PreTokenizer | null): void {
  if (!step) return;
  step.tokenizers?.forEach(mendPreTokenizer);
  if (step.pattern && (step.config?.type === "Digits" || step.config?.type === "ByteLevel")) {
    const source = step.pattern.source
      .replaceAll("\\d", "\\p{N}")
      .replaceAll("\\s", "\\p{White_Space}")
      .replaceAll("\\S", "\\P{White_Space}");
    step.pattern = new RegExp(source, step.pattern.flags);
  }
}

/** Rust keeps a leading U+FEFF, and writes one U+FFFD for every byte of a run that is not UTF-8. */
function mendDecoder(step: Decoder | null): void {
  if (!step) return;
  step.decoders?.forEach(mendDecoder);
  if (step.config.type === "ByteFallback") {
    step.text_decoder = {
      decode: (bytes) => (isUtf8(bytes) ? Buffer.from(bytes).toString() : "\uFFFD".repeat(bytes.length)),
    };
  }
}

/**
 * With no pre-tokenizer a whole text is one word, which misses the library's cache and fills a heap with every
 * character. No token can span two characters that no merge joins, so cutting the word there changes nothing.
 */
function mendBpe(model: BpeModel): void {
  if (model.end_of_word_suffix) return;
  const merge = cached(model.bpe.bind(model));
  const pair = (left: number, right: number): number => (left << 16) | right;
  const joined = new Set(model.merges.map(([a, b]) => pair(a.charCodeAt(a.length - 1), b.charCodeAt(0))));
  // Rust drops a character that it cannot spell before merging, so that its neighbours may merge.
  const dropsUnknown = !model.byte_fallback && !model.unk_token;

  model.bpe = (whole: string): string[] => {
    const word = dropsUnknown ? [...whole].filter((letter) => model.tokens_to_ids.has(letter)).join("") : whole;
    const tokens: string[] = [];
    for (let start = 0, end = 1; end <= word.length; end++) {
      const next = word.charCodeAt(end);
      if (end < word.length && (isLowSurrogate(next) || joined.has(pair(word.charCodeAt(end - 1), next)))) continue;
      for (const token of merge(word.slice(start, end))) tokens.push(token);
      start = end;
    }
    return tokens;
  };
}

/** The library's own cache holds too few words for a corpus, and reorders itself on every hit. */
function cached(merge: (word: string) => string[]): (word: string) => string[] {
  const cache = new Map<string, string[]>();
  return (word) => {
    let tokens = cache.get(word);
    if (!tokens) {
      tokens = merge(word);
      if (cache.size >= CACHED_WORDS) cache.clear();
      if (word.length <= LONGEST_CACHED_WORD) cache.set(word, tokens);
    }
    return tokens;
  };
}

function isLowSurrogate(unit: number): boolean {
  return unit >= 0xdc00 && unit <= 0xdfff;
}
