import { InputError, messageOf } from "../../core/errors.js";
import { decodeText, encodingOf } from "../../core/text.js";
import { formatBytes } from "../../core/units.js";
import type { OpenFile } from "./bytes.js";
import { addRecord, type Reading, type ReadLimit } from "./document.js";
import { spreadSpans } from "./spans.js";

const NEWLINE = 0x0a;
const LONGEST_LINE = 64e6;
const SEARCH_STEP = 65_536;

interface Part {
  /** Names the part in messages. Line numbers count from its start. */
  where: string;
  text: string;
}

/** The file is one document; past the limit, each part is one. */
export async function readPlainText(file: OpenFile, limit: ReadLimit): Promise<Reading> {
  const { parts, fraction } = await readParts(file, limit, characterStart);
  // As Python reads text files, and so that a file gives the same tokens whichever system saved it.
  const documents = parts.map(({ where, text }) => ({ where, text: text.replace(/\r\n?/g, "\n") }));
  return { documents, fraction, skipped: 0, records: false };
}

export async function readJsonLines(file: OpenFile, limit: ReadLimit): Promise<Reading> {
  const { parts, fraction } = await readParts(file, limit, lineStart);
  const reading: Reading = { documents: [], fraction, skipped: 0, records: true };
  for (const part of parts) {
    for (const [index, line] of part.text.split(/\r\n?|\n/).entries()) {
      if (line.trim() === "") continue;
      const where = `${part.where}, line ${index + 1}`;
      addRecord(reading, parseLine(line, where), where);
    }
  }
  return reading;
}

function parseLine(line: string, where: string): unknown {
  try {
    // Files that were joined end to end have a byte-order mark within, which this drops.
    return JSON.parse(line.trim());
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
  if (file.size > limit.bytes && encodingOf(await file.read({ start: 0, end: 2 })) !== "utf-8") {
    throw new InputError(
      `${file.path} is UTF-16, which mtcli reads only up to ${formatBytes(limit.bytes)}. Save it as UTF-8.`,
    );
  }
  // Starting at the top finds at least one record however long they are, and gives a wrong format its true line.
  spans[0] = { start: 0, end: spans[0].end - spans[0].start };
  const parts: Part[] = [];
  let bytes = 0;
  for (const span of spans) {
    file.skipTo(span.start - 1);
    const start = span.start === 0 ? 0 : await align(file, span.start);
    const end = span.end === file.size ? span.end : await align(file, span.end);
    const where = start === 0 ? file.path : `${file.path} from byte ${start}`;
    parts.push({ where, text: decodeText(await file.read({ start, end }), where) });
    bytes += end - start;
  }
  return { parts, fraction: bytes / file.size };
}

async function characterStart(file: OpenFile, offset: number): Promise<number> {
  const bytes = await file.read({ start: offset, end: offset + 3 });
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
    const index = (await file.read({ start, end: start + SEARCH_STEP })).indexOf(NEWLINE);
    if (index >= 0) return start + index + 1;
  }
  return file.size;
}
