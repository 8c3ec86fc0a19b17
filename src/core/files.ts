import type { Stats } from "node:fs";
import { open, readdir, rename, stat, writeFile } from "node:fs/promises";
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

/** Node writes less than 2 GiB in one call. */
const MAX_WRITE_BYTES = 1 << 30;

/** Writes the pieces one after another. `meanwhile` runs while its piece is on its way to the disk. */
export async function writeBytes(
  path: string,
  pieces: AsyncIterable<Uint8Array>,
  meanwhile?: (piece: Uint8Array) => void,
): Promise<void> {
  const file = await open(path, "w");
  const write = async (piece: Uint8Array): Promise<void> => {
    for (let done = 0; done < piece.length; ) {
      done += (await file.write(piece, done, Math.min(piece.length - done, MAX_WRITE_BYTES))).bytesWritten;
    }
  };
  try {
    for await (const piece of pieces) {
      const writing = write(piece);
      meanwhile?.(piece);
      await writing;
    }
  } finally {
    await file.close();
  }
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
