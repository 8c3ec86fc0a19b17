/** Runs bash on the machine that has a launch's folder: this one, or another over ssh. */
import { type ChildProcess, spawn } from "node:child_process";
import type { Readable } from "node:stream";
import { InputError, RunError, systemCode } from "../core/errors.js";

export interface Ssh {
  host: string;
  /** Options of ssh. */
  args: string[];
}

export interface Outcome {
  status: number;
  stdout: string;
  stderr: string;
}

/** What a login's profile prints comes before this. */
const START = "--- mtcli ---";
const SSH_FAILED = 255;

/** A script goes through stdin, so that no login shell parses it and no list of processes shows it. */
export function shellCommand(ssh: Ssh | null): string[] {
  if (!ssh) return ["bash", "-s"];
  const options = ["BatchMode=yes", "ConnectTimeout=30", "ServerAliveInterval=30"].flatMap((option) => ["-o", option]);
  return ["ssh", ...ssh.args, ...options, "-T", "--", ssh.host, "bash -l -s"];
}

function outcomeOf(child: ChildProcess): Promise<Outcome> {
  const output = { stdout: "", stderr: "" };
  child.stderr?.setEncoding("utf8").on("data", (text) => (output.stderr += text));
  if (child.stdin) child.stdout?.setEncoding("utf8").on("data", (text) => (output.stdout += text));
  return new Promise((resolve, reject) => {
    child.on("close", (status) => resolve({ status: status ?? 1, ...output }));
    child.on("error", (error) => {
      const missing = new InputError(`This needs ${child.spawnfile}, which is not on the PATH. Install it.`);
      reject(systemCode(error) === "ENOENT" ? missing : error);
    });
  });
}

/** Stops at the first command that fails. The script's commands read `input` as their stdin. */
export async function tryOn(ssh: Ssh | null, script: string, input?: Readable): Promise<Outcome> {
  const [program, ...args] = shellCommand(ssh);
  // In a group of its own, so that Ctrl-C does not cut a submission in half.
  const child = spawn(program, args, { detached: true });
  // A shell that ends early says why by its status.
  child.stdin.on("error", () => input?.destroy());
  child.stdin.write(`(\necho; echo '${START}'\nset -eo pipefail\n${script}\n); exit\n`);
  if (input) input.pipe(child.stdin);
  else child.stdin.end();
  const { status, stdout, stderr } = await outcomeOf(child);
  const start = stdout.indexOf(`${START}\n`);
  if (ssh && (status === SSH_FAILED || start < 0)) {
    throw new RunError(
      `Cannot run bash on ${ssh.host} (${lastLines(stderr)}). Check that "ssh ${ssh.host}" logs in with no question.`,
    );
  }
  return { status, stdout: stdout.slice(start + START.length + 1), stderr };
}

export function lastLines(stderr: string): string {
  return stderr.trim().split(/\r?\n/).slice(-3).join("; ") || "no message";
}

/** `doing` completes "Cannot ...". */
export async function runOn(ssh: Ssh | null, doing: string, script: string, input?: Readable): Promise<string> {
  const { status, stdout, stderr } = await tryOn(ssh, script, input);
  if (status === 0) return stdout;
  throw new RunError(
    `Cannot ${doing}${ssh ? ` on ${ssh.host}` : ""} (${lastLines(stderr)}). Mend that, and try again.`,
  );
}

/** `script` gets an archive of what `tarArgs` name. */
export async function sendArchive(ssh: Ssh, doing: string, tarArgs: readonly string[], script: string): Promise<void> {
  const tar = spawn("tar", ["-cf", "-", ...tarArgs], { stdio: ["ignore", "pipe", "pipe"] });
  const sending = runOn(ssh, doing, script, tar.stdout).finally(() => tar.stdout.destroy());
  const [packed] = await Promise.all([outcomeOf(tar), sending]);
  if (packed.status !== 0)
    throw new RunError(`Cannot ${doing} (${lastLines(packed.stderr)}). Mend that, and try again.`);
}
