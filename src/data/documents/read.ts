import { open, stat } from "node:fs/promises";
import { extname } from "node:path";
import { InputError, messageOf, systemCode } from "../../core/errors.js";
import type { Reading, ReadLimit } from "./document.js";
import { type OpenFile, readBytes, readJsonLines, readPlainText } from "./lines.js";

const FORMATS = "a text, JSON Lines or Parquet file";

/** First bytes, in Latin-1, of files that people give by mistake. */
const MISTAKES = [
  { magic: "\x1f\x8b", problem: "is compressed with gzip. Unpack it first" },
  { magic: "\x28\xb5\x2f\xfd", problem: "is compressed with zstd. Unpack it first" },
  { magic: "PK\x03\x04", problem: "is a zip archive. Unpack it first" },
  { magic: "version https://git-lfs", problem: "is a Git LFS pointer, not the data. Run git lfs pull" },
];

/** The documents of a text, JSON Lines or Parquet file. `key` is the config key that named it, for messages. */
export async function readDocuments(path: string, key: string, limit: ReadLimit): Promise<Reading> {
  const file = await openFile(path, key);
  try {
    const reading = await readFormat(file, key, limit);
    if (reading.documents.every((document) => "text" in document && document.text.trim() === "")) {
      throw new InputError(`${path} has no text, only blank lines or records. Set ${key} to a file with text in it.`);
    }
    return reading;
  } finally {
    await file.handle.close();
  }
}

async function openFile(path: string, key: string): Promise<OpenFile> {
  const unreadable = (error: unknown): never => {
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
  return { path, size: stats.size, handle: await open(path).catch(unreadable) };
}

async function readFormat(file: OpenFile, key: string, limit: ReadLimit): Promise<Reading> {
  const head = (await readBytes(file, { start: 0, end: 32 })).toString("latin1");
  const mistake = MISTAKES.find(({ magic }) => head.startsWith(magic));
  if (mistake) throw new InputError(`${file.path} ${mistake.problem}.`);

  const extension = extname(file.path).toLowerCase();
  if (extension === ".parquet" || head.startsWith("PAR1")) {
    // Loaded here because its decompressors take time to start, and most runs never need them.
    const { readParquet } = await import("./parquet.js");
    return readParquet(file.path, limit);
  }
  if ([".jsonl", ".ndjson", ".json"].includes(extension)) return readJsonLines(file, limit);
  if ([".csv", ".tsv"].includes(extension)) {
    throw new InputError(`${file.path} is a table in a format that mtcli does not read. Set ${key} to ${FORMATS}.`);
  }
  return readPlainText(file, limit);
}
