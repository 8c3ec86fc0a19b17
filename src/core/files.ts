import type { Stats } from "node:fs";
import { readdir, rename, stat, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { systemCode } from "./errors.js";

/** What is at `path`, following links. Undefined when nothing is. */
export async function statIfThere(path: string): Promise<Stats | undefined> {
  try {
    return await stat(path);
  } catch (error) {
    if (systemCode(error) === "ENOENT" || systemCode(error) === "ENOTDIR") return undefined;
    throw error;
  }
}

/** Writes under another name first, so that `path` is either whole or as it was. */
export async function writeWhole(path: string, text: string, temporary = `${path}.partial`): Promise<void> {
  await writeFile(temporary, text);
  await rename(temporary, path);
}

/** Everything below `folder` that is not a folder, as sorted relative paths with forward slashes. */
export async function listFiles(folder: string): Promise<string[]> {
  const files: string[] = [];
  for (const entry of await readdir(folder, { withFileTypes: true })) {
    if (!entry.isDirectory()) files.push(entry.name);
    else files.push(...(await listFiles(join(folder, entry.name))).map((name) => `${entry.name}/${name}`));
  }
  return files.sort();
}
