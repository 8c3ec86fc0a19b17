/** A Hugging Face tokenizer as GGUF metadata. */
import { join } from "node:path";
import { InputError } from "../../../core/errors.js";
import { isObject, type JsonObject } from "../../../core/json.js";
import type { Origin } from "../../../model/language-model.js";
import { readOptionalJson, readTemplateFiles, readTokenizerFiles } from "../../hf/tokenizer-files.js";
import type { Metadata } from "../container.js";
import { PRE_TOKENIZER_NAMES, recognize, stepsOf } from "./pre-tokenizers.js";
import { fillerToken, NEVER_STRIPPING, SPACE, SPECIAL_KEYS, STOP_KEYS, TOKEN_TYPES } from "./tokens.js";

export interface GgufTokenizer {
  metadata: Metadata;
  /** Where llama.cpp's ids can differ from the original's. */
  notes: string[];
  /** Whether special tokens take the white space after them, in the way that llama.cpp can be told of. */
  strips: boolean;
}

/** The parts of a tokenizer.json that both kinds read. */
interface Bpe {
  folder: string;
  model: JsonObject;
  normalizers: JsonObject[];
  cuts: JsonObject[];
  tokens: string[];
  merges: string[][];
}

const BYTE_TOKEN = /^<0x[0-9A-F]{2}>$/;
/** Below that of any merge. */
const NO_MERGE_SCORE = -1e9;

function refuse(folder: string, cause: string): never {
  throw new InputError(`The gguf export cannot hold the tokenizer of ${folder}: ${cause}. Use export=[hf] or [onnx].`);
}

function byteLevelKeys({ folder, model, normalizers, cuts, merges }: Bpe, notes: string[]): Metadata {
  const ignoreMerges = model.ignore_merges === true;
  const known =
    recognize(cuts, ignoreMerges) ??
    refuse(folder, `its pre_tokenizer is none of llama.cpp's that mtcli knows (${PRE_TOKENIZER_NAMES.join(", ")})`);
  if ((known.ignoreMerges ?? false) !== ignoreMerges) {
    notes.push(
      `llama.cpp's ${known.names[0]} tokenizer has ignore_merges = ${!ignoreMerges}, so rare words may differ.`,
    );
  }
  for (const { type } of normalizers) {
    if (type !== "NFC") refuse(folder, `llama.cpp has no ${type} normalizer`);
    notes.push("llama.cpp does not normalize text to NFC, as this tokenizer does. Give it text in that form.");
  }
  return {
    "tokenizer.ggml.model": "gpt2",
    "tokenizer.ggml.pre": known.names[0],
    "tokenizer.ggml.merges": { of: "string", items: merges.map((pair) => pair.join(" ")) },
  };
}

/** llama.cpp joins the pair that makes the token with the best score, so a token scores by its first merge. */
function sentencePieceKeys({ folder, model, normalizers, cuts, tokens, merges }: Bpe, notes: string[]): Metadata {
  const isSpace = ({ pattern }: JsonObject): boolean => isObject(pattern) && pattern.String === " ";
  let [spellsSpaces, prefix] = [false, false];
  for (const step of [...normalizers, ...cuts]) {
    if (step.type === "Prepend" && step.prepend === SPACE) prefix = true;
    else if (step.type === "Replace" && isSpace(step) && step.content === SPACE) spellsSpaces = true;
    else if (step.type === "Metaspace" && step.replacement === SPACE) {
      spellsSpaces = true;
      if (step.prepend_scheme === "never" || step.add_prefix_space === false) continue;
      prefix = true;
      notes.push("llama.cpp adds a space at the start and after each special token, where this tokenizer may not.");
    }
    // Gemma's cut at spaces comes when none is left.
    else if (!(step.type === "Split" && isSpace(step) && spellsSpaces))
      refuse(folder, `llama.cpp has no ${step.type} step`);
  }
  if (!spellsSpaces || !model.byte_fallback || tokens.filter((token) => BYTE_TOKEN.test(token)).length < 255) {
    refuse(folder, "it is neither byte-level BPE nor SentencePiece with byte fallback");
  }
  const ranks = new Map(merges.map((pair, rank): [string, number] => [pair.join(""), rank]).reverse());
  return {
    "tokenizer.ggml.model": "llama",
    "tokenizer.ggml.pre": "default",
    "tokenizer.ggml.scores": { of: "float32", items: tokens.map((token) => -(ranks.get(token) ?? -NO_MERGE_SCORE)) },
    "tokenizer.ggml.add_space_prefix": prefix,
  };
}

/** The special tokens that go before and after every text. */
function frameOf(folder: string, processor: unknown): (string | undefined)[] {
  const sides: string[][] = [[], []];
  for (const step of stepsOf(processor)) {
    if (step.type === "ByteLevel") continue;
    if (step.type !== "TemplateProcessing") refuse(folder, `llama.cpp has no ${step.type} step`);
    let side = 0;
    for (const { SpecialToken: token } of [step.single].flat().filter(isObject)) {
      if (isObject(token)) sides[side].push(String(token.id));
      else side = 1;
    }
  }
  if (sides.some(({ length }) => length > 1)) refuse(folder, "it puts several special tokens at one end of a text");
  return sides.map(([token]) => token);
}

/** Those besides the default one, from tokenizer_config.json or from files of their own. */
function namedTemplates(folder: string): Metadata {
  const listed = [readOptionalJson(join(folder, "tokenizer_config.json"))?.chat_template].flat().filter(isObject);
  const templates = new Map(listed.map(({ name, template }) => [String(name), String(template)]));
  for (const [name, template] of readTemplateFiles(folder)) templates.set(name, template);
  templates.delete("default");
  const named = [...templates].map(([name, template]) => [name.replace(/[^a-zA-Z0-9]/g, "_"), template]);
  return {
    "tokenizer.chat_templates": named.length > 0 ? { of: "string", items: named.map(([name]) => name) } : undefined,
    ...Object.fromEntries(named.map(([name, template]) => [`tokenizer.chat_template.${name}`, template])),
  };
}

/** @param rows of the embedding, which may be more than there are tokens */
export function describeTokenizer({ folder, config }: Origin, rows: number): GgufTokenizer {
  const { definition, specialTokens, chatTemplate } = readTokenizerFiles(folder);
  const model = isObject(definition.model) ? definition.model : {};
  if (!isObject(model.vocab) || !Array.isArray(model.merges)) refuse(folder, `it is ${model.type}, not BPE`);
  if (model.continuing_subword_prefix || model.end_of_word_suffix) refuse(folder, "it marks the parts of words");

  const added = [definition.added_tokens].flat().filter(isObject);
  const ids = new Map(Object.entries(model.vocab).map(([token, id]) => [token, Number(id)]));
  for (const { content, id } of added) ids.set(String(content), Number(id));
  const tokens = Array.from({ length: rows }, (_, id) => fillerToken(id));
  const types = new Array<number>(rows).fill(TOKEN_TYPES.unused);
  const addedIds = new Set(added.map(({ id }) => id));
  const notes: string[] = [];
  for (const [token, id] of ids) {
    if (id < rows) [tokens[id], types[id]] = [token, TOKEN_TYPES.normal];
    // Gemma 3's text models keep the image token of the others.
    else if (addedIds.has(id)) notes.push(`The gguf export leaves out the token ${token}, which has no embedding.`);
    else refuse(folder, `it has the id ${id}, but the model has only ${rows} tokens`);
  }

  const merges = model.merges.map((merge): string[] => (Array.isArray(merge) ? merge : String(merge).split(" ")));
  const [normalizers, cuts] = [stepsOf(definition.normalizer), stepsOf(definition.pre_tokenizer)];
  const bpe = { folder, model, normalizers, cuts, tokens, merges };
  const isByteLevel = cuts.some(({ type }) => type === "ByteLevel");
  const ownKeys = (isByteLevel ? byteLevelKeys : sentencePieceKeys)(bpe, notes);
  if (!isByteLevel)
    for (const [id, token] of tokens.entries()) if (BYTE_TOKEN.test(token)) types[id] = TOKEN_TYPES.byte;
  const kept = added.filter(({ id }) => Number(id) < rows);
  for (const { id, content, special } of kept) {
    const control = !isByteLevel && content === model.unk_token ? TOKEN_TYPES.unknown : TOKEN_TYPES.control;
    types[Number(id)] = special ? control : TOKEN_TYPES.userDefined;
  }
  const stripping = kept.filter(({ lstrip, rstrip }) => lstrip || rstrip);
  const strips =
    stripping.some(({ rstrip }) => rstrip) && [...NEVER_STRIPPING, "</s>"].every((token) => ids.has(token));
  if (stripping.length > 0 && !strips) {
    notes.push(`llama.cpp keeps the white space beside ${stripping[0].content}, which this tokenizer drops.`);
  }

  const generation = readOptionalJson(join(folder, "generation_config.json")) ?? {};
  const isId = (id: unknown): id is number => typeof id === "number" && id >= 0 && id < rows;
  const configured = (role: string): number[] => [generation[`${role}_id`] ?? config[`${role}_id`]].flat().filter(isId);
  const [before, after] = frameOf(folder, definition.post_processor);
  const spelled: Record<string, string | undefined> = {
    ...specialTokens,
    bos_token: before ?? specialTokens.bos_token,
    eos_token: after ?? specialTokens.eos_token,
  };
  const idOf = (role: string): number | undefined => [ids.get(spelled[role] ?? ""), ...configured(role)].find(isId);
  const stops = [...new Set(configured("eos_token"))].filter((id) => id !== idOf("eos_token"));
  if (stops.length > STOP_KEYS.length) {
    notes.push(
      `GGUF holds three end tokens, so it does not list ${stops.slice(STOP_KEYS.length).map((id) => tokens[id])}.`,
    );
  }

  const metadata: Metadata = {
    ...ownKeys,
    "tokenizer.ggml.tokens": { of: "string", items: tokens },
    "tokenizer.ggml.token_type": { of: "int32", items: types },
    ...Object.fromEntries(Object.entries(SPECIAL_KEYS).map(([role, key]) => [key, idOf(role)])),
    ...Object.fromEntries(STOP_KEYS.map((key, index) => [key, stops[index]])),
    "tokenizer.ggml.add_bos_token": before !== undefined,
    "tokenizer.ggml.add_eos_token": after !== undefined,
    "tokenizer.chat_template": chatTemplate,
    ...namedTemplates(folder),
  };
  return { metadata, notes, strips };
}
