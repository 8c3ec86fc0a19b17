/** Lists of records that cannot be entered at any byte, and so are parsed whole: JSON arrays, CSV and TSV. */
import { parse } from "csv-parse/sync";
import { InputError, messageOf } from "../../core/errors.js";
import { decodeText } from "../../core/text.js";
import { formatBytes } from "../../core/units.js";
import type { OpenFile } from "./bytes.js";
import { addRecord, documentFields, noTextField, type Reading, type ReadLimit } from "./document.js";
import { spreadSpans } from "./spans.js";

const MAX_BYTES = 256e6;
const DELIMITERS = [",", ";", "\t", "|"];

async function wholeText(file: OpenFile, kind: string, example = ""): Promise<string> {
  if (file.size <= MAX_BYTES) return decodeText(await file.read({ start: 0, end: file.size }), file.path);
  throw new InputError(
    `${file.path} has ${formatBytes(file.size)}, and ${kind} may have ${formatBytes(MAX_BYTES)}. ` +
      `Save it as JSON Lines, which may have any size${example}.`,
  );
}

/** `at` gives the record at an index, and its place for messages. */
function choose(
  file: OpenFile,
  count: number,
  limit: ReadLimit,
  at: (index: number) => [record: unknown, place: string],
): Reading {
  const reading: Reading = { documents: [], fraction: 1, skipped: 0, records: true };
  for (const { start, end } of spreadSpans(count, Math.ceil((count * limit.bytes) / file.size), limit.seed)) {
    for (let index = start; index < end; index++) {
      const [record, place] = at(index);
      addRecord(reading, record, `${file.path}, ${place}`);
    }
  }
  return { ...reading, fraction: (reading.documents.length + reading.skipped) / count };
}

export async function readJsonArray(file: OpenFile, limit: ReadLimit): Promise<Reading> {
  const text = await wholeText(file, "a JSON array", ", as jq -c '.[]' does");
  let items: unknown[];
  try {
    items = JSON.parse(text);
  } catch (error) {
    throw new InputError(
      `${file.path} starts a JSON array, but is not valid JSON (${messageOf(error)}). Mend it, or write one object a line.`,
    );
  }
  return choose(file, items.length, limit, (index) => [
    typeof items[index] === "string" ? { text: items[index] } : items[index],
    `item ${index + 1}`,
  ]);
}

/** With the blank ones, so that rows count as in a spreadsheet. */
function parseRows(text: string, declared?: string): string[][] {
  const header = text
    .trimStart()
    .split("\n", 1)[0]
    .replace(/"[^"]*"/g, "");
  const [most] = declared ?? DELIMITERS.toSorted((a, b) => header.split(b).length - header.split(a).length);
  return parse(text, {
    // With one column it is NUL, which no text has.
    delimiter: header.includes(most) ? most : "\0",
    // A space after the header's delimiters is no part of the cells below either.
    ltrim: most !== "\t" && header.includes(`${most} `),
    // Quotes within a cell that is not itself quoted are letters, as in most TSV.
    relax_quotes: true,
    relax_column_count: true,
  });
}

export async function readTable(file: OpenFile, limit: ReadLimit): Promise<Reading> {
  const whole = (await wholeText(file, "a table")).replace(/\r\n?/g, "\n");
  // Excel takes a first line such as sep=; to name the delimiter.
  const [declaration = "", declared] = /^sep=(.)\n/i.exec(whole) ?? [];
  const remedy = "Put each cell that has a delimiter or a line break in quotes, and double the quotes within it.";
  let all: string[][];
  try {
    all = parseRows(whole.slice(declaration.length), declared);
  } catch (error) {
    throw new InputError(`${file.path} is not valid CSV (${messageOf(error)}). ${remedy}`);
  }
  const filled = [...all.keys()].filter((row) => all[row].some((cell) => cell.trim() !== ""));
  const [names = [], rows] = [all[filled[0]], filled.slice(1)];
  if (documentFields(names).length === 0)
    throw noTextField(`The header row of ${file.path}, which must come first,`, names);
  return choose(file, rows.length, limit, (index) => {
    const [cells, place] = [all[rows[index]], `row ${rows[index] + 1}`];
    if (cells.length < names.length || cells.slice(names.length).some(Boolean))
      throw new InputError(
        `${file.path}, ${place} has ${cells.length} cells, and the header ${names.length}. ${remedy}`,
      );
    return [Object.fromEntries(names.map((name, column) => [name, cells[column] || null])), place];
  });
}
