import type { Stats } from "node:fs";
import { type FileHandle, open, readdir, rename, rm, stat, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { setTimeout } from "node:timers/promises";
import { deferred } from "./ahead.js";
import { RunError, systemCode } from "./errors.js";

/** What is at `path`, following links. Undefined when nothing is. */
export async function statIfThere(path: string): Promise<Stats | undefined> {
  try {
    return await stat(path);
  } catch (error) {
    if (systemCode(error) === "ENOENT" || systemCode(error) === "ENOTDIR") return undefined;
    throw error;
  }
}

/** In ms. On Windows a file cannot be moved or replaced while a scanner, an indexer or another reader has it open. */
const WAITS_FOR_READERS = [20, 50, 100, 200, 400, 800, 1600, 3200];

/** Renames, and on Windows waits some seconds for whoever has one of the files open. */
export async function move(from: string, to: string): Promise<void> {
  for (const wait of process.platform === "win32" ? WAITS_FOR_READERS : []) {
    try {
      return await rename(from, to);
    } catch (error) {
      if (!["EPERM", "EACCES", "EBUSY"].includes(systemCode(error) ?? "")) throw error;
      await setTimeout(wait);
    }
  }
  await rename(from, to);
}

/** Removes a file or a folder if it is there. It too waits for readers, and for writes that are still under way. */
export function removeAll(path: string): Promise<void> {
  return rm(path, { recursive: true, force: true, maxRetries: 5 });
}

/** Writes under another name first, so that `path` is either whole or as it was. */
export async function writeWhole(
  path: string,
  content: string | AsyncIterable<Uint8Array>,
  temporary = `${path}.partial`,
): Promise<void> {
  try {
    await (typeof content === "string" ? writeFile(temporary, content) : writeBytes(temporary, content));
    await move(temporary, path);
  } catch (error) {
    await rm(temporary, { force: true }).catch(() => undefined);
    throw error;
  }
}

/** Node reads, writes and hashes less than 2 GiB in one call, and a float32 embedding can be larger. */
const MAX_CALL_BYTES = 1 << 30;

/**
 * Writes the pieces one after another. `meanwhile` sees their bytes in order, each on its way to the disk.
 * A piece must not change once it is handed over.
 */
export async function writeBytes(
  path: string,
  pieces: AsyncIterable<Uint8Array>,
  meanwhile?: (piece: Uint8Array) => void,
): Promise<void> {
  const file = await open(path, "w");
  const write = async (piece: Uint8Array): Promise<void> => {
    for (let done = 0; done < piece.length; ) {
      done += (await file.write(piece, done, piece.length - done)).bytesWritten;
    }
  };
  // The next piece is made while this one is written.
  let writing = Promise.resolve();
  try {
    for await (const whole of pieces) {
      for (let start = 0; start < whole.length; start += MAX_CALL_BYTES) {
        const piece = whole.subarray(start, start + MAX_CALL_BYTES);
        await writing;
        writing = deferred(write(piece));
        meanwhile?.(piece);
      }
    }
    await writing;
  } finally {
    await writing.catch(() => undefined);
    await file.close();
  }
}

/** Reads all of `bytes` from `position` on. False if the file ends first. */
export async function fill(file: FileHandle, bytes: Uint8Array, position: number): Promise<boolean> {
  for (let done = 0; done < bytes.length; ) {
    const { bytesRead } = await file.read(bytes, done, Math.min(bytes.length - done, MAX_CALL_BYTES), position + done);
    if (bytesRead === 0) return false;
    done += bytesRead;
  }
  return true;
}

/** Fills `bytes` from the start of a file that mtcli wrote. */
export async function readInto(path: string, bytes: Uint8Array): Promise<void> {
  const file = await open(path);
  try {
    if (!(await fill(file, bytes, 0)))
      throw new RunError(`${path} was cut short while it was in use. Run the command again.`);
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
