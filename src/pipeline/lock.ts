import { randomUUID } from "node:crypto";
import { link, lstat, readFile, rm, writeFile } from "node:fs/promises";
import { hostname } from "node:os";
import { InputError, systemCode } from "../core/errors.js";

/**
 * Names the launch that this process is a job of. Whether a process on another machine lives cannot be seen from here;
 * but Slurm never runs at once two jobs of a launch that need one lock, so a lock of the same launch has a dead owner.
 */
export const LAUNCH_VARIABLE = "MTCLI_LAUNCH";

/** The locks that this process holds. One on disk with our process id that is not here is from an earlier process. */
const held = new Set<string>();

function isRunning(pid: number): boolean {
  try {
    process.kill(pid, 0);
    return true;
  } catch (error) {
    return systemCode(error) === "EPERM";
  }
}

/** A link never shows a half-written file. Where there are no links, exclusive creation has to do. */
async function createExclusively(path: string, text: string): Promise<boolean> {
  const draft = `${path}.${randomUUID()}`;
  await writeFile(draft, text);
  try {
    await link(draft, path).catch(() => writeFile(path, text, { flag: "wx" }));
    return true;
  } catch (error) {
    if (systemCode(error) === "EEXIST") return false;
    throw error;
  } finally {
    await rm(draft, { force: true });
  }
}

/** Empty for a lock that names no owner, and undefined for none. */
function ownerOf(path: string): Promise<string | undefined> {
  return readFile(path, "utf8").catch(async () => ((await lstat(path).catch(() => undefined)) ? "" : undefined));
}

function busy(owner: string, path: string, what: string): InputError {
  return new InputError(
    `Another run (${owner}) is using ${what}. Wait for it, or choose another output. If it has ended, delete ${path}.`,
  );
}

function requireEnded(owner: string, path: string, what: string): void {
  const [pid, host = hostname(), launch] = owner.split(" ");
  const ended =
    host === hostname()
      ? !(Number(pid) > 0 && Number(pid) !== process.pid && isRunning(Number(pid)))
      : Boolean(launch) && launch === process.env[LAUNCH_VARIABLE];
  if (!ended) throw busy(`process ${pid} on ${host}`, path, what);
}

/** Throws if the lock file at the real path `path` has an owner that may be alive. */
export async function requireFree(path: string, what: string): Promise<void> {
  if (held.has(path)) throw busy("in this process", path, what);
  requireEnded((await ownerOf(path)) ?? "", path, what);
}

/** Takes the lock file at the real path `path`, also from a process that died, and returns what releases it. */
export async function acquireLock(path: string, what: string): Promise<() => Promise<void>> {
  if (held.has(path)) throw busy("in this process", path, what);
  held.add(path);
  try {
    const self = [process.pid, hostname(), process.env[LAUNCH_VARIABLE]].filter(Boolean).join(" ");
    while (!(await createExclusively(path, self))) {
      const owner = await ownerOf(path);
      if (owner === undefined) continue;
      requireEnded(owner, path, what);
      // Under a lock of its own: of two that find the same dead owner, the slower would remove the faster's new lock.
      const release = await acquireLock(`${path}.takeover`, what);
      try {
        if ((await ownerOf(path)) === owner) await rm(path, { force: true });
      } finally {
        await release();
      }
    }
  } catch (error) {
    held.delete(path);
    throw error;
  }
  return async () => {
    await rm(path, { force: true });
    held.delete(path);
  };
}
