import type { FileHandle } from "node:fs/promises";
import { InputError, messageOf } from "../../core/errors.js";
import { decodeText, encodingOf } from "../../core/text.js";
import { formatBytes } from "../../core/units.js";
import { type Reading, type ReadLimit, toDocument } from "./document.js";
import { type Span, spreadSpans } from "./spans.js";

const NEWLINE = 0x0a;
const LONGEST_LINE = 64e6;
const SEARCH_STEP = 65_536;

export interface OpenFile {
  path: string;
  handle: FileHandle;
  size: number;
}

interface Part {
  /** Names the part in messages. Line numbers count from its start. */
  where: string;
  text: string;
}

export async function readBytes(file: OpenFile, { start, end }: Span): Promise<Buffer> {
  const buffer = Buffer.alloc(Math.max(0, Math.min(end, file.size) - start));
  const { bytesRead } = await file.handle.read(buffer, 0, buffer.length, start);
  return buffer.subarray(0, bytesRead);
}

/** The file is one document; past the limit, each part is one. */
export async function readPlainText(file: OpenFile, limit: ReadLimit): Promise<Reading> {
  const { parts, fraction } = await readParts(file, limit, characterStart);
  // As Python reads text files, and so that a file gives the same tokens whichever system saved it.
  const documents = parts.map(({ where, text }) => ({ where, text: text.replace(/\r\n?/g, "\n") }));
  return { documents, fraction, skipped: 0 };
}

export async function readJsonLines(file: OpenFile, limit: ReadLimit): Promise<Reading> {
  const { parts, fraction } = await readParts(file, limit, lineStart);
  const reading: Reading = { documents: [], fraction, skipped: 0 };
  for (const part of parts) {
    for (const [index, line] of part.text.split(/\r\n?|\n/).entries()) {
      if (line.trim() === "") continue;
      const where = `${part.where}, line ${index + 1}`;
      const document = toDocument(parseLine(line, where), where);
      if (document) reading.documents.push(document);
      else reading.skipped++;
    }
  }
  return reading;
}

function parseLine(line: string, where: string): unknown {
  if (line.trimStart().startsWith("[")) {
    throw new InputError(`${where} starts a JSON array. Write one object a line instead, as jq -c '.[]' does.`);
  }
  try {
    return JSON.parse(line);
  } catch (error) {
    throw new InputError(
      `${where} is not valid JSON (${messageOf(error)}). Write one whole object a line, or name a plain text file .txt.`,
    );
  }
}

/** `align` moves an offset forward to where the format can be cut. */
async function readParts(
  file: OpenFile,
  limit: ReadLimit,
  align: (file: OpenFile, offset: number) => Promise<number>,
): Promise<{ parts: Part[]; fraction: number }> {
  const spans = spreadSpans(file.size, limit.bytes, limit.seed);
  if (file.size > limit.bytes && encodingOf(await readBytes(file, { start: 0, end: 2 })) !== "utf-8") {
    throw new InputError(
      `${file.path} is UTF-16, which mtcli reads only up to ${formatBytes(limit.bytes)}. Save it as UTF-8.`,
    );
  }
  // Starting at the top finds at least one record however long they are, and gives a wrong format its true line.
  spans[0] = { start: 0, end: spans[0].end - spans[0].start };
  const parts: Part[] = [];
  let bytes = 0;
  for (const span of spans) {
    const start = span.start === 0 ? 0 : await align(file, span.start);
    const end = span.end === file.size ? span.end : await align(file, span.end);
    const where = start === 0 ? file.path : `${file.path} from byte ${start}`;
    parts.push({ where, text: decodeText(await readBytes(file, { start, end }), where) });
    bytes += end - start;
  }
  return { parts, fraction: bytes / file.size };
}

async function characterStart(file: OpenFile, offset: number): Promise<number> {
  const bytes = await readBytes(file, { start: offset, end: offset + 3 });
  const first = bytes.findIndex((byte) => (byte & 0xc0) !== 0x80);
  return offset + (first < 0 ? bytes.length : first);
}

async function lineStart(file: OpenFile, offset: number): Promise<number> {
  for (let start = offset - 1; start < file.size; start += SEARCH_STEP) {
    if (start - offset > LONGEST_LINE) {
      throw new InputError(
        `${file.path} has a line longer than ${formatBytes(LONGEST_LINE)} at byte ${offset}. Write one document a line.`,
      );
    }
    const index = (await readBytes(file, { start, end: start + SEARCH_STEP })).indexOf(NEWLINE);
    if (index >= 0) return start + index + 1;
  }
  return file.size;
}
