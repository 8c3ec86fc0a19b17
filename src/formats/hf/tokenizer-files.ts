/** Synchronous, since an export's plan needs the tokenizer. */
import { existsSync, readdirSync, readFileSync, statSync } from "node:fs";
import { basename, join } from "node:path";
import { InputError, messageOf, systemCode } from "../../core/errors.js";
import { isObject, type JsonObject, parseJsonObject } from "../../core/json.js";
import { decodeText } from "../../core/text.js";

export const TEMPLATE_FOLDER = "additional_chat_templates";

export interface TokenizerFiles {
  /** tokenizer.json, with the added tokens that only tokenizer_config.json lists. */
  definition: JsonObject;
  /** By role, as chat templates name them: `{ bos_token: "<s>" }`. */
  specialTokens: Record<string, string>;
  chatTemplate: string | undefined;
}

/** Reads a Hugging Face folder's tokenizer files, with the precedence that transformers gives them. */
export function readTokenizerFiles(folder: string): TokenizerFiles {
  const definition = readOptionalJson(join(folder, "tokenizer.json"));
  if (!definition) throw missingTokenizer(folder);
  const config = readOptionalJson(join(folder, "tokenizer_config.json")) ?? {};
  // A config that lists its added tokens is newer than special_tokens_map.json, and supersedes it.
  const map = config.added_tokens_decoder ? {} : readOptionalJson(join(folder, "special_tokens_map.json"));
  return {
    definition: { ...definition, added_tokens: addedTokens(definition, config) },
    specialTokens: specialTokens({ ...config, ...map }),
    chatTemplate:
      readTemplateFile(join(folder, "chat_template.jinja")) ??
      defaultTemplate(config) ??
      defaultTemplate(readOptionalJson(join(folder, "chat_template.json"))),
  };
}

function missingTokenizer(folder: string): InputError {
  const older = ["tokenizer.model", "vocab.json"].find((name) => existsSync(join(folder, name)));
  return new InputError(
    older
      ? `${folder} has ${older} but no tokenizer.json, the only form that mtcli reads. Download tokenizer.json from ` +
          "the model's page, or write it with transformers: AutoTokenizer.from_pretrained(folder).save_pretrained(folder)."
      : `${folder} has no tokenizer.json. Copy it, and tokenizer_config.json, from the original model.`,
  );
}

function addedTokens(definition: JsonObject, config: JsonObject): JsonObject[] {
  const own = Array.isArray(definition.added_tokens) ? definition.added_tokens.filter(isObject) : [];
  const known = new Set(own.map((token) => token.content));
  const listed = isObject(config.added_tokens_decoder) ? Object.entries(config.added_tokens_decoder) : [];
  const extra = listed.flatMap(([id, token]) =>
    isObject(token) && !known.has(token.content) ? [{ ...token, id: Number(id) }] : [],
  );
  return [...own, ...extra];
}

function specialTokens(config: JsonObject): Record<string, string> {
  const tokens: Record<string, string> = {};
  for (const [role, value] of Object.entries(config)) {
    const content = isObject(value) ? value.content : value;
    if (role.endsWith("_token") && typeof content === "string") tokens[role] = content;
  }
  return tokens;
}

function readOptional(path: string): Buffer | undefined {
  try {
    return readFileSync(path);
  } catch (error) {
    if (systemCode(error) === "ENOENT") return undefined;
    throw new InputError(`Cannot read ${path} (${messageOf(error)}). Check the path and its permissions.`);
  }
}

export function readOptionalJson(path: string): JsonObject | undefined {
  const bytes = readOptional(path);
  return bytes && parseJsonObject(bytes, path);
}

function readTemplateFile(path: string): string | undefined {
  const bytes = readOptional(path);
  return bytes && decodeText(bytes, path);
}

/** The chat templates that have files of their own, by name. That of chat_template.jinja is "default". */
export function readTemplateFiles(folder: string): Map<string, string> {
  const more = join(folder, TEMPLATE_FOLDER);
  const files = statSync(more, { throwIfNoEntry: false })?.isDirectory() ? readdirSync(more).sort() : [];
  const paths = files
    .filter((file) => /^\w.*\.jinja$/.test(file))
    .map((file) => [basename(file, ".jinja"), join(more, file)]);
  const templates = new Map<string, string>();
  for (const [name, path] of [...paths, ["default", join(folder, "chat_template.jinja")]]) {
    const template = readTemplateFile(path);
    if (template !== undefined) templates.set(name, template);
  }
  return templates;
}

/** `chat_template` is one template, or a list of named ones. */
function defaultTemplate(config: JsonObject | undefined): string | undefined {
  const value = config?.chat_template;
  const template = Array.isArray(value)
    ? value.filter(isObject).find((entry) => entry.name === "default")?.template
    : value;
  return typeof template === "string" ? template : undefined;
}
