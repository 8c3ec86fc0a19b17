/** The tokenizer files of a Hugging Face folder, from GGUF metadata. They give the ids that llama.cpp gives. */
import type { JsonObject } from "../../../core/json.js";
import type { ConfigReader } from "../../../model/families/config-reader.js";
import { byteLevel, describePreTokenizer, PRE_TOKENIZER_NAMES, preTokenizerNamed } from "./pre-tokenizers.js";
import { fillerToken, NEVER_STRIPPING, SPACE, SPECIAL_KEYS, STOP_KEYS, STRIPPING_NAME, TOKEN_TYPES } from "./tokens.js";

export interface DerivedTokenizer {
  /** By file name. */
  files: Record<string, string>;
  /** The keys for config.json. */
  ids: JsonObject;
}

/** What sets the two kinds apart. */
interface Kind {
  steps: JsonObject;
  model: JsonObject;
  addsStart: boolean;
  defaultIds: Record<string, number>;
}

/** Cutting a token in every place takes time with the square of its length, and no real one is longer. */
const LONGEST_MERGED = 256;

function listOf<T>(metadata: ConfigReader, key: string, type: "string" | "number", length?: number): T[] {
  const list = metadata.list(key);
  if (list.every((item) => typeof item === type) && list.length === (length ?? list.length)) return list as T[];
  return metadata.invalid(key, `a list of ${type}s${length ? ", one for each token" : ""}`);
}

function byteLevelKind(metadata: ConfigReader): Kind {
  const key = "tokenizer.ggml.pre";
  const known =
    preTokenizerNamed(metadata.text(key, "default")) ??
    metadata.refuse(key, `It knows ${PRE_TOKENIZER_NAMES.join(", ")} and those that cut text in the same ways.`);
  const merges = listOf<string>(metadata, "tokenizer.ggml.merges", "string").map((merge) => {
    const space = merge.indexOf(" ", 1);
    return [merge.slice(0, space), merge.slice(space + 1)];
  });
  return {
    steps: { normalizer: null, pre_tokenizer: describePreTokenizer(known), decoder: byteLevel(true) },
    model: { byte_fallback: false, ignore_merges: known.ignoreMerges ?? false, merges },
    addsStart: known.addsStart ?? false,
    defaultIds: {},
  };
}

/** Any two tokens that spell a third may merge, in the order of its score. */
function mergesByScore(tokens: readonly string[], scores: readonly number[], types: readonly number[]): string[][] {
  const known = new Set(tokens);
  const mergeable = (id: number): boolean => types[id] === TOKEN_TYPES.normal && tokens[id].length <= LONGEST_MERGED;
  return [...tokens.keys()]
    .filter(mergeable)
    .sort((a, b) => scores[b] - scores[a])
    .flatMap((id) => {
      const token = tokens[id];
      const pairs = Array.from({ length: token.length - 1 }, (_, i) => [token.slice(0, i + 1), token.slice(i + 1)]);
      return pairs.filter(([left, right]) => known.has(left) && known.has(right));
    });
}

function sentencePieceKind(metadata: ConfigReader, tokens: readonly string[], types: readonly number[]): Kind {
  const scores = listOf<number>(metadata, "tokenizer.ggml.scores", "number", tokens.length);
  const prefix = metadata.flag("tokenizer.ggml.add_space_prefix", true);
  const replace = (from: string, content: string): JsonObject => ({
    type: "Replace",
    pattern: { String: from },
    content,
  });
  const normalizers = [...(prefix ? [{ type: "Prepend", prepend: SPACE }] : []), replace(" ", SPACE)];
  const strip = { type: "Strip", content: " ", start: 1, stop: 0 };
  const decoders = [replace(SPACE, " "), { type: "ByteFallback" }, { type: "Fuse" }, ...(prefix ? [strip] : [])];
  return {
    steps: {
      normalizer: { type: "Sequence", normalizers },
      pre_tokenizer: null,
      decoder: { type: "Sequence", decoders },
    },
    model: {
      byte_fallback: true,
      fuse_unk: true,
      unk_token: tokens[types.indexOf(TOKEN_TYPES.unknown)] ?? null,
      merges: mergesByScore(tokens, scores, types),
    },
    addsStart: true,
    defaultIds: { unk_token: 0, bos_token: 1, eos_token: 2 },
  };
}

function postProcessor(tokens: readonly string[], before: number[], after: number[]): JsonObject {
  const special = (id: number): JsonObject => ({ SpecialToken: { id: tokens[id], type_id: 0 } });
  const framed = (id: string): JsonObject[] => [
    ...before.map(special),
    { Sequence: { id, type_id: 0 } },
    ...after.map(special),
  ];
  const used = [...before, ...after].map((id) => [tokens[id], { id: tokens[id], ids: [id], tokens: [tokens[id]] }]);
  return {
    type: "TemplateProcessing",
    single: framed("A"),
    pair: [...framed("A"), ...framed("B")],
    special_tokens: Object.fromEntries(used),
  };
}

function templateFiles(metadata: ConfigReader): Record<string, string> {
  const files: Record<string, string> = {};
  for (const key of Object.keys(metadata.values)) {
    const match = /^tokenizer\.chat_template(?:\.(\w{1,64}))?$/.exec(key);
    if (match)
      files[match[1] ? `additional_chat_templates/${match[1]}.jinja` : "chat_template.jinja"] = metadata.text(key);
  }
  return files;
}

export function deriveTokenizer(metadata: ConfigReader): DerivedTokenizer {
  const modelKey = "tokenizer.ggml.model";
  const isByteLevel = metadata.text(modelKey) === "gpt2";
  if (!isByteLevel && metadata.text(modelKey) !== "llama") {
    metadata.refuse(modelKey, "It reads gpt2 (byte-level BPE) and llama (SentencePiece).");
  }
  const stored = listOf<string>(metadata, "tokenizer.ggml.tokens", "string");
  const types = metadata.has("tokenizer.ggml.token_type")
    ? listOf<number>(metadata, "tokenizer.ggml.token_type", "number", stored.length)
    : stored.map(() => TOKEN_TYPES.normal);
  // llama.cpp's converter spells the spaces of SentencePiece's added tokens plainly.
  const tokens = isByteLevel ? stored : stored.map((token) => token.replaceAll(" ", SPACE));
  const kind = isByteLevel ? byteLevelKind(metadata) : sentencePieceKind(metadata, tokens, types);

  const idAt = (key: string, otherwise?: number): number[] =>
    [metadata.values[key] ?? otherwise].filter((id): id is number => typeof id === "number" && id in tokens);
  const roles = Object.entries(SPECIAL_KEYS).map(([role, key]) => [role, idAt(key, kind.defaultIds[role])] as const);
  const { bos_token: start, eos_token: end, pad_token: pad } = Object.fromEntries(roles);
  const real = [...tokens.keys()].filter((id) => tokens[id] !== fillerToken(id));
  const strips = STRIPPING_NAME.test(metadata.text("general.name", ""));
  const whole: number[] = [TOKEN_TYPES.unknown, TOKEN_TYPES.control, TOKEN_TYPES.userDefined];
  const added = real
    .filter((id) => whole.includes(types[id]))
    .map((id) => ({
      id,
      content: tokens[id],
      single_word: false,
      lstrip: false,
      rstrip: strips && !NEVER_STRIPPING.includes(tokens[id]),
      normalized: tokens[id] !== stored[id],
      special: types[id] !== TOKEN_TYPES.userDefined,
    }));
  const definition = {
    version: "1.0",
    added_tokens: added,
    ...kind.steps,
    post_processor: postProcessor(
      tokens,
      metadata.flag("tokenizer.ggml.add_bos_token", kind.addsStart) ? start : [],
      metadata.flag("tokenizer.ggml.add_eos_token") ? end : [],
    ),
    model: { type: "BPE", vocab: Object.fromEntries(real.map((id) => [tokens[id], id])), ...kind.model },
  };
  const config = {
    tokenizer_class: "PreTrainedTokenizerFast",
    clean_up_tokenization_spaces: false,
    ...Object.fromEntries(roles.map(([role, [id]]) => [role, tokens[id]])),
  };
  const stops = [...new Set([...end, ...STOP_KEYS.flatMap((key) => idAt(key))])];
  return {
    files: {
      "tokenizer.json": JSON.stringify(definition),
      "tokenizer_config.json": JSON.stringify(config),
      ...templateFiles(metadata),
    },
    ids: {
      bos_token_id: start[0] ?? null,
      eos_token_id: stops.length > 1 ? stops : (stops[0] ?? null),
      pad_token_id: pad[0],
    },
  };
}
