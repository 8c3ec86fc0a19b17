import { readFile } from "node:fs/promises";

/** The most that this process has had in memory, in bytes. */
export async function peakMemory(): Promise<number> {
  // On Linux, maxRSS starts at the size of the parent process, which may be a large notebook or test runner.
  const status = await readFile("/proc/self/status", "utf8").catch(() => "");
  return 1024 * Number(/^VmHWM:\s*(\d+) kB/m.exec(status)?.[1] ?? process.resourceUsage().maxRSS);
}
