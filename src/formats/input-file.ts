/** Reading a user's binary files, with errors that name the file and the remedy. */
import { closeSync, openSync, readSync } from "node:fs";
import { type FileHandle, open } from "node:fs/promises";
import { refuseStandIn, STAND_IN_BYTES } from "../core/downloads.js";
import { InputError, messageOf } from "../core/errors.js";
import { fill } from "../core/files.js";

async function withFile<T>(path: string, use: (file: FileHandle) => Promise<T>): Promise<T> {
  const file = await open(path).catch((error) => {
    throw new InputError(`Cannot open ${path} (${messageOf(error)}). Check the path and its permissions.`);
  });
  return use(file).finally(() => file.close());
}

/** Gives the file's size. Refuses a folder, and what a failed download leaves in a file's place. */
export function checkInput(path: string): Promise<number> {
  return withFile(path, async (file) => {
    const stats = await file.stat();
    if (stats.isDirectory()) throw new InputError(`${path} is a folder. Put the file itself in its place.`);
    const { buffer, bytesRead } = await file.read(Buffer.alloc(STAND_IN_BYTES), 0, STAND_IN_BYTES, 0);
    refuseStandIn(buffer.subarray(0, bytesRead), path);
    return stats.size;
  });
}

/** Up to this size, handing a read to another thread and back takes longer than the read. */
const SHORT_BYTES = 1 << 18;

/** False if anything is amiss, which the slower way then explains. */
function fillAtOnce(path: string, bytes: Uint8Array, position: number): boolean {
  let file: number | undefined;
  try {
    file = openSync(path, "r");
    return readSync(file, bytes, 0, bytes.length, position) === bytes.length;
  } catch {
    return false;
  } finally {
    if (file !== undefined) closeSync(file);
  }
}

/** The caller has checked the range against the file's size. The result has a buffer to itself, so it is aligned. */
export async function readRange(path: string, position: number, length: number): Promise<Buffer> {
  const bytes = Buffer.allocUnsafeSlow(length);
  if (length <= SHORT_BYTES && fillAtOnce(path, bytes, position)) return bytes;
  if (await withFile(path, (file) => fill(file, bytes, position))) return bytes;
  throw new InputError(`${path} got shorter while it was in use. Run the command again.`);
}
