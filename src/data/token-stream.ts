import { basename } from "node:path";
import { setImmediate } from "node:timers/promises";
import { InputError } from "../core/errors.js";
import { type Monitor, note, startTask, warn } from "../core/monitor.js";
import { formatBytes } from "../core/units.js";
import { type Document, namingDocument, type ReadLimit, withoutChat } from "./documents/document.js";
import { readDocuments } from "./documents/read.js";
import type { Tokenizer } from "./tokenizer.js";

/** The ids of a file's documents, end to end. */
export interface TokenStream {
  file: string;
  ids: Int32Array;
  documents: number;
  /** The share of the file that was read. */
  fraction: number;
}

/** Characters between progress events. Each also lets the event loop turn, so that Ctrl-C is seen. */
const PROGRESS_STEP = 65_536;

/** `key` is the config key that named the file, for messages. */
export async function readTokenStream(
  tokenizer: Tokenizer,
  file: string,
  key: string,
  limit: ReadLimit,
  monitor: Monitor,
): Promise<TokenStream> {
  const { documents: read, fraction, skipped } = await readDocuments(file, key, limit);
  const documents = tokenizer.hasChatTemplate ? read : read.map(withoutChat);
  if (fraction < 1) {
    note(
      monitor,
      `${file} holds more than ${formatBytes(limit.bytes)} of text, so ${(100 * fraction).toPrecision(2)}% of it ` +
        "is read, in parts spread over the file and chosen by seed.",
    );
  }
  if (skipped > 0) warn(monitor, `Records of ${file} left out because their text is null: ${skipped}.`);

  const texts: string[] = [];
  for (const document of documents) {
    texts.push(render(tokenizer, document));
    if (texts.length % 1024 === 0) await setImmediate().then(() => monitor.signal?.throwIfAborted());
  }
  const total = texts.reduce((sum, text) => sum + text.length, 0);
  const advance = startTask(monitor, `Tokenizing ${basename(file)}`, total, "characters");
  let ids = new Int32Array(PROGRESS_STEP);
  let length = 0;
  let pending = 0;
  for (const [index, text] of texts.entries()) {
    // A chat template writes its own special tokens.
    for (const part of tokenizer.encodeInParts(text, { addSpecialTokens: "text" in documents[index] })) {
      if (length + part.ids.length > ids.length) {
        const grown = new Int32Array(2 * (length + part.ids.length));
        grown.set(ids);
        ids = grown;
      }
      ids.set(part.ids, length);
      length += part.ids.length;
      pending += part.characters;
      if (pending < PROGRESS_STEP) continue;
      await setImmediate();
      advance(pending);
      pending = 0;
    }
  }
  if (pending > 0) advance(pending);
  if (length < 2) throw new InputError(`${file} gives fewer than 2 tokens. Set ${key} to a file with more text.`);
  return { file, ids: ids.subarray(0, length), documents: documents.length, fraction };
}

function render(tokenizer: Tokenizer, document: Document): string {
  if ("text" in document) return document.text;
  return namingDocument(document, () => tokenizer.applyChatTemplate(document.messages));
}
