import { createReadStream } from "node:fs";
import { unlink } from "node:fs/promises";
import { setTimeout as sleep } from "node:timers/promises";
import { InputError, RunError, systemCode } from "../../core/errors.js";
import { NAMES, type RelayFolder, signature } from "./folder.js";

/** So many looks must miss a command before it counts as lost: a shared folder can show changes out of order. */
const MAX_MISSES = 30;

let lastTime = 0n;

/** Nanoseconds since 1970, so that ids sort by age. */
function newId(): string {
  const time = BigInt(Math.round(1000 * (performance.timeOrigin + performance.now()))) * 1000n;
  lastTime = time > lastTime ? time : lastTime + 1n;
  return `${lastTime}_${process.pid}`;
}

/** False if `ms` pass first. */
async function waitFor(folder: RelayFolder, ms: number, isMet: () => Promise<boolean>): Promise<boolean> {
  const deadline = performance.now() + ms;
  while (!(await isMet())) {
    if (performance.now() >= deadline) return false;
    await sleep(folder.times.poll);
  }
  return true;
}

async function requireServer(folder: RelayFolder): Promise<string> {
  const server = (await folder.isThere()) && (await folder.read(NAMES.server));
  if (server) return server;
  throw new InputError(`No server has ${folder.path}. Start mtcli relay server on that folder, or check --relay-dir.`);
}

/** Gives the server's signature. It does nothing if a handshake has been made. */
export async function handshake(
  folder: RelayFolder,
  signal?: AbortSignal,
  ms = folder.times.handshake,
): Promise<string> {
  await requireServer(folder);
  const isDone = await waitFor(folder, ms, async () => {
    signal?.throwIfAborted();
    await requireServer(folder);
    if (await folder.has(NAMES.handshake)) return true;
    if (!(await folder.has(NAMES.client))) await folder.publish(NAMES.client, signature());
    return false;
  });
  if (!isDone) throw new RunError(`The server of ${folder.path} does not answer. Start it again.`);
  return requireServer(folder);
}

/** Asks again whenever the request is gone, as another client's may have replaced it. */
async function requestCancel(folder: RelayFolder, id: string): Promise<void> {
  if ((await folder.runningId()) === id && (await folder.read(NAMES.cancel)) !== id)
    await folder.publish(NAMES.cancel, id);
}

/** Takes back this command, and no other. */
async function withdraw(folder: RelayFolder, id: string, hasServer: () => Promise<boolean>): Promise<void> {
  try {
    await unlink(folder.at(folder.command(id)));
  } catch {
    await waitFor(folder, folder.times.withdraw, async () => {
      await requestCancel(folder, id);
      return (await folder.has(folder.exit(id))) || !(await hasServer());
    });
  }
}

export interface RunOptions {
  /** Waiting in the queue counts. */
  timeoutMs: number;
  /** Gets stdout and stderr as they come. */
  onOutput(bytes: Buffer): void;
  signal?: AbortSignal;
}

/** Has the server run `text` with bash, and gives its exit status. */
export async function runThrough(folder: RelayFolder, text: string, options: RunOptions): Promise<number> {
  const { timeoutMs, signal } = options;
  const deadline = performance.now() + timeoutMs;
  const server = await handshake(folder, signal, Math.min(timeoutMs, folder.times.handshake));
  const hasServer = async (): Promise<boolean> => (await folder.read(NAMES.server)) === server;
  const id = newId();
  let [shown, misses] = [0, 0];
  const show = async (): Promise<void> => {
    try {
      for await (const bytes of createReadStream(folder.at(folder.log(id)), { start: shown })) {
        shown += bytes.length;
        options.onOutput(bytes);
      }
    } catch (error) {
      if (systemCode(error) !== "ENOENT") throw error;
    }
  };

  await folder.publish(folder.command(id), text);
  try {
    const hasEnded = await waitFor(folder, deadline - performance.now(), async () => {
      // In this order: a server that stops writes the result first.
      const [isServed, isDone] = [await hasServer(), await folder.has(folder.exit(id))];
      await show();
      if (isDone || signal?.aborted) return true;
      if (!isServed) throw new RunError("The server stopped before the command ended. Start it, and run this again.");
      misses = (await folder.has(folder.command(id))) || (await folder.has(folder.log(id))) ? 0 : misses + 1;
      if (misses > MAX_MISSES)
        throw new RunError("The command was taken out of the queue, as by a flush. Run it again.");
      return false;
    });
    if (hasEnded && !signal?.aborted) {
      const status = (await folder.read(folder.exit(id))) ?? "";
      return /^\d+$/.test(status) && Number(status) < 256 ? Number(status) : 1;
    }
    await withdraw(folder, id, hasServer);
    await show();
    signal?.throwIfAborted();
    throw new RunError(`The command did not end within ${timeoutMs / 1000} s, and is cancelled. Raise --timeout.`);
  } finally {
    await folder.remove(folder.command(id), folder.log(id), folder.exit(id));
  }
}

/** Cancels the command that is running, if there is one, and gives its id. Those in the queue stay. */
export async function cancelRunning(folder: RelayFolder): Promise<string | undefined> {
  await requireServer(folder);
  const id = await folder.runningId();
  if (id === undefined) return undefined;
  const hasEnded = await waitFor(folder, folder.times.cancel, async () => {
    await requestCancel(folder, id);
    // The file may be there again already, for the next command.
    return (await folder.runningId()) !== id;
  });
  if (!hasEnded) throw new RunError(`The server has not stopped ${id}. Start the server again.`);
  return id;
}

export interface RelayStatus {
  server: string | null;
  handshake: "complete" | "pending" | "not started";
  running: string | null;
  pending: number;
}

export async function relayStatus(folder: RelayFolder): Promise<RelayStatus> {
  await folder.isThere();
  const asked = (await folder.has(NAMES.client)) ? "pending" : "not started";
  return {
    server: (await folder.read(NAMES.server)) ?? null,
    handshake: (await folder.has(NAMES.handshake)) ? "complete" : asked,
    running: (await folder.runningId()) ?? null,
    pending: (await folder.queue()).length,
  };
}

/** Clears the queue, the results and the handshake. */
export async function flush(folder: RelayFolder): Promise<void> {
  if (!(await folder.isThere())) return;
  const running = await folder.runningId();
  if (running)
    throw new InputError(`The command ${running} is running. Wait for it, or stop it with mtcli relay cancel.`);
  // By the protocol's names only, in case this is some other folder.
  for (const part of [NAMES.commands, NAMES.results]) {
    const names = (await folder.list(part)).filter((name) => /^\d+(?:_\d+)?\.(?:sh|log|exit)(?:\..*tmp)?$/.test(name));
    await folder.remove(...names.map((name) => `${part}/${name}`));
  }
  await folder.remove(NAMES.client, NAMES.handshake);
}
