/** Servers for tests, each on a free port of the loopback address. */
import { spawn } from "node:child_process";
import { once } from "node:events";
import { fileURLToPath } from "node:url";
import { openModel } from "../../src/pipeline/load.js";
import { type ServeOptions, startServer } from "../../src/serve/server.js";

const CLI = fileURLToPath(new URL("../../dist/cli/main.js", import.meta.url));

export async function serveInProcess(path: string, options: Partial<ServeOptions> = {}) {
  const model = await openModel(path, {});
  const server = await startServer(await model.textModel(), { name: "tiny", port: 0, ...options });
  return { model, url: server.url, close: () => server.close().then(() => model.close()) };
}

/** Starts a program, and waits until its output matches `ready`, whose first group is its address. */
export async function startProgram(program: string, args: readonly string[], ready: RegExp) {
  const child = spawn(program, args, { stdio: ["ignore", "pipe", "pipe"] });
  const exited = once(child, "close");
  let output = "";
  const url = await new Promise<string>((resolve, reject) => {
    let found: string | undefined;
    for (const stream of [child.stdout, child.stderr]) {
      stream.setEncoding("utf8").on("data", (text: string) => {
        output += text;
        found ??= ready.exec(output)?.[1];
        if (found) resolve(found);
      });
    }
    exited.then(() => reject(new Error(`${program} ended:\n${output}`)), reject);
  });
  const close = async (): Promise<number | null> => {
    child.kill("SIGTERM");
    return (await exited)[0];
  };
  return { url, pid: child.pid, output: () => output, close };
}

export function serveByCli(model: string, ...flags: string[]) {
  return startProgram(process.execPath, [CLI, "serve", model, "--port", "0", ...flags], / at (http:\S+)\n/);
}

/** As `runCli`, but leaves this process free to answer requests. */
export async function runCliAsync(args: readonly string[], cwd?: string) {
  const child = spawn(process.execPath, [CLI, ...args], { cwd });
  const output = { stdout: "", stderr: "" };
  for (const name of ["stdout", "stderr"] as const) {
    child[name].setEncoding("utf8").on("data", (text: string) => {
      output[name] += text;
    });
  }
  const [status] = await once(child, "close");
  return { status, ...output };
}
