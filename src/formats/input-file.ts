/** Reading a user's binary files, with errors that name the file and the remedy. */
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

/** The caller has checked the range against the file's size. The result has a buffer to itself, so it is aligned. */
export function readRange(path: string, position: number, length: number): Promise<Buffer> {
  return withFile(path, async (file) => {
    const bytes = Buffer.allocUnsafeSlow(length);
    if (await fill(file, bytes, position)) return bytes;
    throw new InputError(`${path} got shorter while it was in use. Run the command again.`);
  });
}
