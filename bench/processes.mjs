/** Child processes: the commands that are compared, the one way in which they are measured, and the scorer. */
import { execFile } from "node:child_process";
import { join } from "node:path";
import { promisify } from "node:util";
import { interpreter, root } from "./inputs.mjs";

const SHARED_PYTHON = join(root, "tests/interop/python");

export const mtcli = (...args) => [process.execPath, join(root, "dist/cli/main.js"), ...args];
export const python = (script, ...args) => [interpreter, "-B", join(root, "bench/python", script), ...args];

/** Runs a command, and parses the last line that it prints. */
export async function jsonFrom([command, ...args]) {
  const env = { ...process.env, HF_HUB_OFFLINE: "1", TQDM_DISABLE: "1", PYTHONPATH: SHARED_PYTHON };
  const { stdout } = await promisify(execFile)(command, args.map(String), { env, maxBuffer: 1 << 28 });
  return JSON.parse(stdout.trim().split("\n").at(-1));
}

/**
 * `{ seconds, peak_bytes }` of each whole process, start-up and saving included, and the `disk_bytes` of `output`.
 * The processes take turns.
 */
export function measureAll(name, commands, output = "") {
  console.error(`Running ${name}`);
  return jsonFrom(python("measure.py", output, JSON.stringify(commands.map((command) => command.map(String)))));
}

export async function measure(name, command, output) {
  return (await measureAll(name, [command], output))[0];
}

/** `{ kl, perplexity }` by stock runtimes, for the original and then for each candidate. */
export function score(original, candidates, { text, windows, length }) {
  console.error("Scoring");
  return jsonFrom([interpreter, "-B", join(SHARED_PYTHON, "score.py"), original, text, windows, length, ...candidates]);
}

export const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];
