import { link, readFile, rm, writeFile } from "node:fs/promises";
import { hostname } from "node:os";
import { InputError, systemCode } from "../core/errors.js";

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
  const draft = `${path}.${process.pid}`;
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

/** Takes the lock file at the real path `path`, also from a process that died, and returns what releases it. */
export async function acquireLock(path: string, what: string): Promise<() => Promise<void>> {
  const busy = (owner: string): InputError =>
    new InputError(
      `Another run (${owner}) is using ${what}. Wait for it, or choose another output. If it has ended, delete ${path}.`,
    );
  if (held.has(path)) throw busy("in this process");
  held.add(path);
  try {
    while (!(await createExclusively(path, `${process.pid} ${hostname()}`))) {
      const [pid, host = hostname()] = (await readFile(path, "utf8").catch(() => "")).split(" ");
      const alive = Number(pid) > 0 && Number(pid) !== process.pid && isRunning(Number(pid));
      if (host !== hostname() || alive) throw busy(`process ${pid} on ${host}`);
      await rm(path, { force: true });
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
