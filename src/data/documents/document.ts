import { InputError } from "../../core/errors.js";
import { isObject } from "../../core/json.js";
import { formatList } from "../../core/units.js";
import type { ChatMessage } from "../tokenizer.js";

/** `where` names the file, and the line or row, for messages. */
export type Document = { where: string } & ({ text: string } | { messages: ChatMessage[] });

/** What a reader took from a file. */
export interface Reading {
  documents: Document[];
  /** The share of the file that was read: 1 unless it is past the size limit. */
  fraction: number;
  /** Records whose text is null. */
  skipped: number;
}

/** How much of a file to read at most, and the seed that picks the parts of a larger one. */
export interface ReadLimit {
  bytes: number;
  seed: number;
}

/** The document in a JSON line or a Parquet row. Gives undefined when its text is null. */
export function toDocument(record: unknown, where: string): Document | undefined {
  if (!isObject(record)) {
    throw new InputError(`${where} is not an object. Write one object a line, such as {"text": "..."}.`);
  }
  const { text, messages } = record;
  if (typeof text === "string") return { where, text };
  if (text != null) throw new InputError(`${where}: "text" is not a string. Put the document in one string.`);
  if (messages != null) return { where, messages: toMessages(messages, where) };
  if ("text" in record || "messages" in record) return undefined;
  throw noTextField(where, Object.keys(record));
}

export function noTextField(where: string, fields: readonly string[]): InputError {
  const found = formatList(
    fields.map((field) => `"${field}"`),
    8,
  );
  return new InputError(
    `${where} has no "text" or "messages" field (found: ${found || "none"}). Rename the field with the text to "text".`,
  );
}

function toMessages(value: unknown, where: string): ChatMessage[] {
  const remedy = 'Write it as [{"role": "user", "content": "..."}, ...].';
  if (!Array.isArray(value) || value.length === 0) {
    throw new InputError(`${where}: "messages" is empty or not a list. ${remedy}`);
  }
  return value.map((message: unknown, index) => {
    const fields = isObject(message) ? message : {};
    // A turn that only calls a tool has no content.
    const content = fields.content ?? (fields.tool_calls ? "" : undefined);
    if (typeof fields.role !== "string" || typeof content !== "string") {
      const found = Object.keys(fields).join(", ") || "none";
      throw new InputError(
        `${where}: message ${index + 1} needs a string "role" and "content" (found: ${found}). ${remedy}`,
      );
    }
    // Parquet gives every message every field, as null, and templates ask whether a field is there.
    const present = Object.entries(fields).filter(([, field]) => field != null);
    return { ...Object.fromEntries(present), role: fields.role, content };
  });
}
