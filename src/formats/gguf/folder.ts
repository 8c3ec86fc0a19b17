/** The files of a gguf export, and finding the model in a folder. */
import { createReadStream } from "node:fs";
import { readdir } from "node:fs/promises";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { InputError } from "../../core/errors.js";
import { formatList } from "../../core/units.js";
import { MAGIC } from "./container.js";
import { PART_NAME } from "./parse.js";

export const MODEL_FILE = "model.gguf";

export function isGgufName(path: string): boolean {
  return /\.gguf$/i.test(path);
}

/** Ollama and the Hub's cache keep their files under names with no ending. */
export async function startsLikeGguf(path: string): Promise<boolean> {
  const start = await text(createReadStream(path, { end: MAGIC.length - 1 })).catch(() => "");
  return start === MAGIC;
}

/** Undefined if the folder has no GGUF model. */
export async function findGgufFile(folder: string): Promise<string | undefined> {
  const isFirstPart = (name: string): boolean => Number(PART_NAME.exec(name)?.[1] ?? 1) === 1;
  // On a drive or in an archive that is not its own, macOS puts a ._NAME beside each file.
  const names = (await readdir(folder))
    .filter((name) => isGgufName(name) && isFirstPart(name) && !name.startsWith("._"))
    .sort();
  if (names.length > 1) throw new InputError(`${folder} has several models: ${formatList(names)}. Give one file.`);
  return names.length === 1 ? join(folder, names[0]) : undefined;
}
