import { lstat, statfs } from "node:fs/promises";
import { constants } from "node:os";
import { dirname, join, resolve } from "node:path";
import { InputError, RunError, systemCode } from "../core/errors.js";
import { listFiles, statIfThere } from "../core/files.js";
import { isObject } from "../core/json.js";
import { formatBytes } from "../core/units.js";

/** Node 20 has no name for a full quota, which is how a cluster's disk fills. */
function isDiskFull(error: unknown): boolean {
  return systemCode(error) === "ENOSPC" || (isObject(error) && error.errno === -constants.errno.EDQUOT);
}

export function explainFullDisk(error: unknown): never {
  if (!isDiskFull(error)) throw error;
  throw new RunError(
    "The disk is full, or your quota of it. Free some space, and run the same command again to resume.",
    { cause: error },
  );
}

/** Undefined where the system does not say, as on some network drives, and for a drive letter that is not there. */
async function freeBytes(path: string): Promise<number | undefined> {
  if (!(await statIfThere(path))) return dirname(path) === path ? undefined : freeBytes(dirname(path));
  const found = await statfs(path).catch(() => undefined);
  return found?.blocks ? found.bavail * found.bsize : undefined;
}

/** Refuses a run that its disk cannot hold. What an earlier run left in `output` counts as room, being reused or replaced. */
export async function requireRoom(output: string, needed: number): Promise<void> {
  let room = await freeBytes(resolve(output));
  if (room === undefined || room >= needed) return;
  const free = room;
  for (const file of (await statIfThere(output)) ? await listFiles(output) : [])
    room += (await lstat(join(output, file))).size;
  if (room >= needed) return;
  throw new InputError(
    `This run needs about ${formatBytes(needed)} of disk, and ${output} has ${formatBytes(free)} free. ` +
      "Free some, choose an output on another disk, or ask for fewer exports or samples.",
  );
}
