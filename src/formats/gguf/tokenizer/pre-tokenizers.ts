/**
 * How byte-level BPE cuts a text into words. A GGUF file only names one of llama.cpp's built-in ways, so a
 * tokenizer.json is matched to a name by its patterns, whatever its vocabulary.
 */
import { isObject, type JsonObject } from "../../../core/json.js";

export interface PreTokenizer {
  /** For `tokenizer.ggml.pre`. The first is written. */
  readonly names: readonly string[];
  /** Each cuts the pieces that the one before it left. */
  readonly patterns: readonly string[];
  /** Whether a word that is in the vocabulary is taken whole. */
  readonly ignoreMerges?: true;
  /** Whether a text starts with BOS in a file that does not say. */
  readonly addsStart?: true;
}

const r = String.raw;
const [DIGIT, NUMBER] = [r`\p{N}`, r`\p{N}+`];
const GPT2 = r`'s|'t|'re|'ve|'m|'ll|'d| ?\p{L}+| ?\p{N}+| ?[^\s\p{L}\p{N}]+|\s+(?!\S)|\s+`;
const SUFFIX = "(?i:'s|'t|'re|'ve|'m|'ll|'d)";
const LEAD = r`[^\r\n\p{L}\p{N}]?`;
const SPACES = r`\s*[\r\n]+|\s+(?!\S)|\s+`;
const [UPPER, LOWER] = [r`[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]`, r`[\p{Ll}\p{Lm}\p{Lo}\p{M}]`];

const words = (digits: string): string => r`${SUFFIX}|${LEAD}\p{L}+|${digits}| ?[^\s\p{L}\p{N}]+[\r\n]*|${SPACES}`;
const casedWords = (suffix: string, digits: string): string =>
  r`${LEAD}${UPPER}*${LOWER}+${suffix}|${LEAD}${UPPER}+${LOWER}*${suffix}|${digits}| ?[^\s\p{L}\p{N}]+[\r\n/]*|${SPACES}`;

const PRE_TOKENIZERS: readonly PreTokenizer[] = [
  { names: ["gpt-2", "phi-2", "mpt", "olmo", "jais", "trillion", "exaone4", "gigachat", "mellum"], patterns: [GPT2] },
  {
    names: ["smollm", "starcoder", "refact", "command-r", "codeshell", "exaone", "minerva-7b"],
    patterns: [DIGIT, GPT2],
  },
  {
    names: ["llama-bpe", "llama3", "llama-v3", "falcon3", "falcon-h1", "pixtral", "midm-2.0", "lfm2"],
    patterns: [words(r`\p{N}{1,3}`)],
    ignoreMerges: true,
    addsStart: true,
  },
  { names: ["dbrx", "smaug-bpe", "glm4", "chatglm-bpe"], patterns: [words(r`\p{N}{1,3}`)] },
  { names: ["qwen2", "deepseek-r1-qwen", "stablelm2", "megrez", "hunyuan", "kormo"], patterns: [words(DIGIT)] },
  {
    names: ["qwen35"],
    patterns: [r`${SUFFIX}|${LEAD}[\p{L}\p{M}]+|\p{N}| ?[^\s\p{L}\p{M}\p{N}]+[\r\n]*|${SPACES}`],
  },
  { names: ["tekken"], patterns: [casedWords("", DIGIT)], ignoreMerges: true, addsStart: true },
  { names: ["gpt-4o", "llama4", "minimax-m2"], patterns: [casedWords(`${SUFFIX}?`, r`\p{N}{1,3}`)] },
  { names: ["deepseek-coder"], patterns: ["[\r\n]", r`\s?\p{L}+`, r`\s?\p{P}+`, "[一-龥ࠀ-一가-퟿]+", DIGIT] },
  { names: ["default"], patterns: [r`[\p{P}\$\+<=>\^~\|]+`, GPT2, NUMBER, "[0-9][0-9][0-9]"] },
];

export const PRE_TOKENIZER_NAMES = PRE_TOKENIZERS.map(({ names }) => names[0]);

export function preTokenizerNamed(name: string): PreTokenizer | undefined {
  return PRE_TOKENIZERS.find(({ names }) => names.includes(name));
}

/** A step of a tokenizer.json, with its sequences opened. */
export function stepsOf(step: unknown): JsonObject[] {
  if (!isObject(step)) return [];
  const inner = step.pretokenizers ?? step.normalizers ?? step.processors;
  return step.type === "Sequence" && Array.isArray(inner) ? inner.flatMap(stepsOf) : [step];
}

/** Undefined for a step that is no plain cut. */
function patternsOf(step: JsonObject): (string | undefined)[] {
  if (step.type === "Digits") return [step.individual_digits ? DIGIT : NUMBER];
  if (step.type === "ByteLevel" && !step.add_prefix_space) return step.use_regex === false ? [] : [GPT2];
  // Keeping only the matches is the same as cutting around them, as these patterns match all of a text.
  const cuts = step.type === "Split" && step.behavior === (step.invert ? "Removed" : "Isolated");
  return [cuts && isObject(step.pattern) ? String(step.pattern.Regex) : undefined];
}

/** Two spellings of line breaks, and of the suffixes in either case, are in use. */
function canonical(pattern: string | undefined): string | undefined {
  return pattern
    ?.replaceAll("\r", r`\r`)
    .replaceAll("\n", r`\n`)
    .replaceAll("(?:'[sS]|'[tT]|'[rR][eE]|'[vV][eE]|'[mM]|'[lL][lL]|'[dD])", SUFFIX);
}

/** The entry that cuts as these steps do; of two, the one that also merges alike. */
export function recognize(steps: readonly JsonObject[], ignoreMerges: boolean): PreTokenizer | undefined {
  const own = steps.flatMap(patternsOf).map(canonical);
  const alike = PRE_TOKENIZERS.filter(
    ({ patterns }) => patterns.length === own.length && patterns.every((pattern, i) => canonical(pattern) === own[i]),
  );
  return alike.find((entry) => (entry.ignoreMerges ?? false) === ignoreMerges) ?? alike[0];
}

export function byteLevel(useRegex: boolean): JsonObject {
  return { type: "ByteLevel", add_prefix_space: false, trim_offsets: true, use_regex: useRegex };
}

/** The `pre_tokenizer` of a tokenizer.json. */
export function describePreTokenizer({ patterns }: PreTokenizer): JsonObject {
  const builtIn = patterns.at(-1) === GPT2;
  const cuts = (builtIn ? patterns.slice(0, -1) : patterns).map((pattern) =>
    pattern === DIGIT
      ? { type: "Digits", individual_digits: true }
      : { type: "Split", pattern: { Regex: pattern }, behavior: "Isolated", invert: false },
  );
  return { type: "Sequence", pretokenizers: [...cuts, byteLevel(builtIn)] };
}
