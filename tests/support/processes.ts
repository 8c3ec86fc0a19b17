/** Running the built package in a process of its own. */
import { execFile, spawnSync } from "node:child_process";
import { fileURLToPath } from "node:url";

const CLI = fileURLToPath(new URL("../../dist/cli/main.js", import.meta.url));
const LIBRARY = new URL("../../dist/index.js", import.meta.url).href;

function node(args: readonly string[]) {
  const { status, signal, stdout, stderr } = spawnSync(process.execPath, args, { encoding: "utf8", timeout: 100_000 });
  return { status, signal, stdout, stderr };
}

/** `preload` is the source of a module that runs first. */
export function runCli(args: readonly string[], preload?: string) {
  return node([...(preload ? ["--import", `data:text/javascript,${encodeURIComponent(preload)}`] : []), CLI, ...args]);
}

/** For a command that needs this process to go on meanwhile. */
export function runCliAsync(args: readonly string[]) {
  return new Promise<{ status: number | null; stdout: string; stderr: string }>((resolve) => {
    const child = execFile(process.execPath, [CLI, ...args], (_, stdout, stderr) =>
      resolve({ status: child.exitCode, stdout, stderr }),
    );
  });
}

/** Runs the source of a module, in which `mtcli` is the library. */
export function runScript(source: string) {
  return node(["--input-type=module", "--eval", `import * as mtcli from ${JSON.stringify(LIBRARY)};\n${source}`]);
}

/** A config as `key=value` arguments. */
export function asOverrides(config: object, prefix = ""): string[] {
  return Object.entries(config).flatMap(([key, value]) => {
    if (Array.isArray(value)) return [`${prefix}${key}=[${value}]`];
    return value && typeof value === "object" ? asOverrides(value, `${prefix}${key}.`) : [`${prefix}${key}=${value}`];
  });
}
