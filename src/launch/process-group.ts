import { setTimeout as sleep } from "node:timers/promises";
import { systemCode } from "../core/errors.js";

/** False if the group has no process left. */
function signalGroup(leader: number, signal: NodeJS.Signals | 0): boolean {
  // To kill(), -0 is this process's own group, and -1 every process.
  if (!(leader > 1)) return false;
  try {
    return process.kill(-leader, signal);
  } catch (error) {
    // macOS refuses a group whose processes have all ended but have not yet been waited for.
    if (systemCode(error) === "ESRCH" || (systemCode(error) === "EPERM" && process.platform === "darwin")) return false;
    throw error;
  }
}

/** SIGTERM, and SIGKILL for what is left after `graceMs`. It waits for the whole group, as children outlive a leader. */
export async function stopGroup(leader: number, graceMs: number): Promise<void> {
  const deadline = performance.now() + graceMs;
  let alive = signalGroup(leader, "SIGTERM");
  while (alive && performance.now() < deadline) {
    await sleep(20);
    alive = signalGroup(leader, 0);
  }
  if (alive) signalGroup(leader, "SIGKILL");
}
