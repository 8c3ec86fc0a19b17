import { InputError } from "../../core/errors.js";
import { isObject, type JsonObject } from "../../core/json.js";
import { formatList } from "../../core/units.js";
import type { ChatMessage } from "../tokenizer.js";

/**
 * `where` names the file, and the line or row, for messages. An `exchange` is an instruction and its answer, which
 * also makes sense to a model with no chat template.
 */
export type Document = { where: string } & ({ text: string } | { messages: ChatMessage[]; exchange?: true });

/** What a reader took from a file. */
export interface Reading {
  documents: Document[];
  /** The share of the file that was read: 1 unless it is past the size limit. */
  fraction: number;
  /** Records whose text is null. */
  skipped: number;
  /** False for plain text. */
  records: boolean;
}

/** How much of a file to read at most, and the seed that picks the parts of a larger one. */
export interface ReadLimit {
  bytes: number;
  seed: number;
}

/** The fields that can hold a document, first choice first, each with the fields that go with it. */
const LAYOUTS: Record<string, readonly string[]> = {
  text: [],
  messages: [],
  conversations: ["system"],
  conversation: [],
  instruction: ["system", "input", "context", "output", "response"],
  prompt: ["system", "completion", "response"],
  content: [],
};
const FIELDS = Object.keys(LAYOUTS);

/** ShareGPT's names. */
const ROLES = new Map(Object.entries({ human: "user", gpt: "assistant", chatgpt: "assistant", model: "assistant" }));

const plainName = (name: string): string => name.trim().toLowerCase();

/** Those of a table's columns that hold its documents, the main one first. */
export function documentFields(names: readonly string[]): string[] {
  const named = (field: string): string | undefined =>
    names.includes(field) ? field : names.find((name) => plainName(name) === field);
  const main = FIELDS.find(named);
  return main ? [main, ...LAYOUTS[main]].flatMap((field) => named(field) ?? []) : [];
}

/** Adds the document in a JSON object or a row, or counts it as skipped when its text is null. */
export function addRecord(reading: Reading, record: unknown, where: string): void {
  if (!isObject(record)) {
    throw new InputError(`${where} is not an object. Write one object a line, such as {"text": "..."}.`);
  }
  const fields = {
    ...Object.fromEntries(Object.entries(record).map(([key, item]) => [plainName(key), item])),
    ...record,
  };
  const present = FIELDS.filter((field) => field in fields);
  if (present.length === 0) throw noTextField(where, Object.keys(record));
  // A null text is a gap in its column, and the row's prompt is no stand-in for it.
  const main = present[0] === "text" && fields.text == null && "messages" in fields ? "messages" : present[0];
  if (fields[main] == null) reading.skipped++;
  else reading.documents.push(toDocument(fields, main, where));
}

/** For a model with no chat template: an exchange becomes paragraphs of text. */
export function withoutChat(document: Document): Document {
  if (!("exchange" in document)) return document;
  return { where: document.where, text: document.messages.map(({ content }) => content).join("\n\n") };
}

/** Names the document in a refusal from `work`, such as that of a chat template. */
export function namingDocument<T>({ where }: Document, work: () => T): T {
  try {
    return work();
  } catch (error) {
    throw error instanceof InputError ? new InputError(`${where}: ${error.message}`, { cause: error }) : error;
  }
}

export function noTextField(where: string, fields: readonly string[]): InputError {
  const found = formatList(
    fields.map((field) => JSON.stringify(field.slice(0, 40))),
    8,
  );
  return new InputError(
    `${where} has no "text" or "messages" field (found: ${found || "none"}). Rename the field with the text to "text".`,
  );
}

function toDocument(fields: JsonObject, main: string, where: string): Document {
  const text = (field: string): string => {
    const value = fields[field] ?? "";
    if (typeof value === "string") return value;
    throw new InputError(`${where}: "${field}" is not a string. Put the document in one string.`);
  };
  const turn = (role: string, content: string): ChatMessage[] => (content ? [{ role, content }] : []);
  const turns = (field: string): ChatMessage[] => toMessages(listIn(fields[field]), field, where);
  if (main === "text" || main === "content") return { where, text: text(main) };
  if (main === "messages" || main === "conversation") return { where, messages: turns(main) };

  const system = turn("system", text("system"));
  if (main === "conversations" || (main === "prompt" && Array.isArray(fields.prompt))) {
    const answer = main === "prompt" && fields.completion != null ? turns("completion") : [];
    const messages = [...turns(main), ...answer];
    return { where, messages: messages[0].role === "system" ? messages : [...system, ...messages] };
  }
  // An empty cell of a table is null, and its row is still a question.
  const isExchange = fields.response != null || ("response" in fields && fields.completion == null);
  if (main === "prompt" && !isExchange) return { where, text: text(main) + text("completion") };
  const parts = main === "prompt" ? [text(main)] : [text(main), text("input") || text("context")];
  const [question, answer] = [
    parts.filter(Boolean).join("\n\n"),
    text(fields.response == null ? "output" : "response"),
  ];
  return {
    where,
    messages: [...system, { role: "user", content: question }, ...turn("assistant", answer)],
    exchange: true,
  };
}

/** A cell of a table holds a list as JSON. */
function listIn(value: unknown): unknown {
  try {
    return typeof value === "string" ? JSON.parse(value) : value;
  } catch {
    return value;
  }
}

/** OpenAI's list of parts counts when they are all text. */
function contentOf(value: unknown): unknown {
  const isText = (part: unknown): boolean => isObject(part) && typeof part.text === "string";
  return Array.isArray(value) && value.every(isText) ? value.map((part) => part.text).join("") : value;
}

function toMessages(value: unknown, field: string, where: string): ChatMessage[] {
  const remedy = 'Write it as [{"role": "user", "content": "..."}, ...].';
  if (!Array.isArray(value) || value.length === 0) {
    throw new InputError(`${where}: "${field}" is empty or not a list. ${remedy}`);
  }
  return value.map((message: unknown, index) => {
    const all = isObject(message) ? message : {};
    const { from, value: said, ...fields } = all;
    const role = fields.role ?? (typeof from === "string" ? (ROLES.get(from) ?? from) : undefined);
    // A turn that only calls a tool has no content.
    const content = contentOf(fields.content ?? said ?? (fields.tool_calls ? "" : undefined));
    if (typeof role !== "string" || typeof content !== "string") {
      const found = Object.keys(all).join(", ") || "none";
      throw new InputError(
        `${where}: message ${index + 1} needs a string "role" and "content" (found: ${found}). ${remedy}`,
      );
    }
    // Parquet gives every message every field, as null, and templates ask whether a field is there.
    const present = Object.entries(fields).filter(([, own]) => own != null);
    return { ...Object.fromEntries(present), role, content };
  });
}
