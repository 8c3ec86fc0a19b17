import { stat } from "node:fs/promises";
import { extname } from "node:path";
import { refusePointer, refuseStandIn } from "../../core/downloads.js";
import { InputError, messageOf, systemCode } from "../../core/errors.js";
import { encodingOf } from "../../core/text.js";
import { type OpenFile, openBytes } from "./bytes.js";
import type { Reading, ReadLimit } from "./document.js";
import { readJsonLines, readPlainText } from "./lines.js";

const FORMATS = "a text, JSON Lines, JSON, CSV or Parquet file";

/** First bytes, in Latin-1, of files that people give by mistake. */
const MISTAKES = [
  { magic: "\x28\xb5\x2f\xfd", problem: "is compressed with zstd. Unpack it first" },
  { magic: "\xfd7zXZ", problem: "is compressed with xz. Unpack it first" },
  { magic: "BZh91AY&SY", problem: "is compressed with bzip2. Unpack it first" },
  { magic: "PK\x03\x04", problem: "is a zip archive or a workbook. Unpack it first, or save the sheet as CSV" },
  { magic: "\xff\xff\xff\xff", problem: "seems to be Arrow. Write it with to_json or to_parquet in datasets" },
];

/** The documents of a file in any of the formats. `key` is the config key that named it, for messages. */
export async function readDocuments(path: string, key: string, limit: ReadLimit): Promise<Reading> {
  const file = await openFile(path, key);
  try {
    const reading = await readFormat(file, limit);
    if (reading.documents.every((document) => "text" in document && document.text.trim() === "")) {
      throw new InputError(`${path} has no text, only blank lines or records. Set ${key} to a file with text in it.`);
    }
    return reading;
  } finally {
    await file.close();
  }
}

async function openFile(path: string, key: string): Promise<OpenFile> {
  const unreadable = (error: unknown): never => {
    if (error instanceof InputError) throw error;
    throw new InputError(
      systemCode(error) === "ENOENT"
        ? `${path} does not exist. Set ${key} to ${FORMATS}.`
        : `Cannot read ${path} (${messageOf(error)}). Check ${key} and the file's permissions.`,
    );
  };
  const stats = await stat(path).catch(unreadable);
  if (!stats.isFile()) {
    throw new InputError(
      `${path} is ${stats.isDirectory() ? "a folder" : "a pipe or device"}. Set ${key} to ${FORMATS}.`,
    );
  }
  if (stats.size === 0) throw new InputError(`${path} is empty. Set ${key} to a file with text in it.`);
  return openBytes(path, stats.size).catch(unreadable);
}

async function readFormat(file: OpenFile, limit: ReadLimit): Promise<Reading> {
  const start = await file.read({ start: 0, end: 1024 });
  refusePointer(start, file.path);
  const head = start.toString("latin1");
  const mistake = MISTAKES.find(({ magic }) => head.startsWith(magic));
  if (mistake) throw new InputError(`${file.path} ${mistake.problem}.`);

  const extension = extname(file.path.toLowerCase().replace(/\.gz$/, ""));
  const [isJson, isTable] = [[".jsonl", ".ndjson", ".json"].includes(extension), [".csv", ".tsv"].includes(extension)];
  // Plain text may well be HTML.
  if (isJson || isTable || extension === ".parquet") refuseStandIn(start, file.path);
  if (extension === ".parquet" || head.startsWith("PAR1")) {
    if (file.packed) throw new InputError(`${file.path} is Parquet within gzip. Unpack it first.`);
    // Loaded here because its decompressors take time to start, and most runs never need them.
    const { readParquet } = await import("./parquet.js");
    return readParquet(file.path, limit);
  }
  if (isJson && !/^\s*\[/.test(new TextDecoder(encodingOf(start)).decode(start))) return readJsonLines(file, limit);
  if (isJson || isTable) {
    const { readJsonArray, readTable } = await import("./tables.js");
    return (isJson ? readJsonArray : readTable)(file, limit);
  }
  return readPlainText(file, limit);
}
