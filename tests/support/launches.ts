/** What the launcher's unit and interop tests have in common. */
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, vi } from "vitest";
import { listFiles } from "../../src/core/files.js";

/** Each would be changed, or would make the file `ran`, if some shell read it as code. */
export const AWKWARD = [
  "two  words",
  `it's "quoted"`,
  "$(touch ran) `touch ran`; touch ran",
  // biome-ignore lint/suspicious/noTemplateCurlyInString: it must stay as it is
  "$HOME ${HOME} ~ * ! \\ %s %j é",
  "line\n#SBATCH --time=1\n); exit\n",
  "-n",
  "",
];

export const TOKEN = "s3cret'$(x) value";

/** A script that saves its arguments, and then the variables V0… and the tokens, in the file $RECORD. */
export const RECORDER = `printf '%s\\0' "$@" ${AWKWARD.map((_, i) => `"$V${i}"`).join(" ")} "$HF_TOKEN" "$MY_API_KEY" > "$RECORD"\n`;

/** A pipeline's keys that give RECORDER, saved as scripts/record.sh, every awkward value in every way. */
export function recordingPipeline(record: string) {
  const global_vars = Object.fromEntries(AWKWARD.map((value, i) => [`v${i}`, value]));
  const references = AWKWARD.map((_, i) => `<<global_vars.v${i}>>`);
  const environment = [
    ...AWKWARD.map((value, i) => ({ [`V${i}`]: value })),
    { RECORD: record, MY_API_KEY: `${TOKEN}2` },
  ];
  return {
    global_vars,
    task_0: { script: "scripts/record.sh", args: [AWKWARD, references.join(" "), [TOKEN]], environment },
  };
}

export function expectRecorded(record: string): void {
  const values = [...AWKWARD, ...AWKWARD, TOKEN, ...AWKWARD, TOKEN, `${TOKEN}2`, ""];
  expect(readFileSync(record, "utf8").split("\0")).toEqual(values);
}

/** Nothing below `folder` holds the token, and no awkward value was run there. */
export async function expectNoTraces(folder: string): Promise<void> {
  const files = await listFiles(folder);
  expect(files.length).toBeGreaterThan(0);
  expect(
    files.filter((file) => /(?:^|\/)ran$/.test(file) || readFileSync(join(folder, file)).includes("s3cret")),
  ).toEqual([]);
}

/** So that no test reaches a cluster that the developer's shell names. */
export function forgetClusters(): void {
  for (const name of Object.keys(process.env))
    if (/^(?:SLURM|SBATCH|SQUEUE)_|^HF_TOKEN$/.test(name)) delete process.env[name];
}

export const until = (isMet: () => unknown): Promise<unknown> => vi.waitUntil(isMet, { timeout: 90_000, interval: 20 });

/** The process id that a command writes to `path`, once it has. */
export async function pidIn(path: string): Promise<number> {
  return Number(await until(() => existsSync(path) && readFileSync(path, "utf8").trim()));
}

/** A process that no one has waited for counts as gone. */
export function isGone(pid: number): boolean {
  try {
    process.kill(pid, 0);
    return existsSync("/proc/self") && /\) Z /.test(readFileSync(`/proc/${pid}/stat`, "utf8"));
  } catch {
    return true;
  }
}
