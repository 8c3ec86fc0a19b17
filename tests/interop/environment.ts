import { execFile } from "node:child_process";
import { existsSync } from "node:fs";
import { join, resolve } from "node:path";
import { promisify } from "node:util";

/** What `tests/interop/setup.sh` made, and the folder of real models and text. See docs/development.md. */
const tools = resolve(process.env.MTCLI_TOOLS || ".cache/interop");
export const dataFolder = resolve(process.env.MTCLI_DATA || ".cache/data");
export const smolLM2 = join(tools, "models", "SmolLM2-135M-Instruct");
export const stories260K = join(dataFolder, "stories260K");
const interpreter = join(tools, "venv", "bin", "python");

const missing = [interpreter, smolLM2, stories260K].filter((path) => !existsSync(path));
if (missing.length > 0 && process.env.CI) {
  throw new Error(`Missing ${missing.join(", ")}. Run tests/interop/setup.sh, and set MTCLI_DATA.`);
}

/** For `describe.skipIf`. Never true in CI, where a missing tool is an error. */
export const unavailable = missing.length > 0;

/** Runs a script in `tests/interop/python`, and parses the last line that it prints as JSON. */
export async function python(script: string, ...args: string[]) {
  const { stdout } = await promisify(execFile)(
    interpreter,
    ["-B", join(import.meta.dirname, "python", script), ...args],
    {
      maxBuffer: 1 << 28,
      env: { ...process.env, HF_HUB_OFFLINE: "1", TQDM_DISABLE: "1" },
    },
  );
  return JSON.parse(stdout.trim().split("\n").at(-1) ?? "");
}
