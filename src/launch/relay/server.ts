import { spawn } from "node:child_process";
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { chmod, chown, type FileHandle, mkdir, open, unlink } from "node:fs/promises";
import { constants } from "node:os";
import { setTimeout as sleep } from "node:timers/promises";
import { InputError, messageOf, RunError } from "../../core/errors.js";
import { statIfThere } from "../../core/files.js";
import { type Monitor, note, warn } from "../../core/monitor.js";
import { formatList } from "../../core/units.js";
import { stopGroup } from "../process-group.js";
import { CANCELLED_STATUS, NAMES, type RelayFolder, signature } from "./folder.js";

/** As a shell reports a command that it could not start. */
const NOT_STARTED = 126;

const isRelays = (name: string): boolean => Object.values<string>(NAMES).includes(name) || name.endsWith(".tmp");

/** Runs the commands that appear in the folder, one at a time. */
class Server {
  private readonly token = randomUUID();

  constructor(
    private readonly folder: RelayFolder,
    private readonly workdir: string,
    private readonly monitor: Monitor,
  ) {}

  private async makePrivate(path: string): Promise<void> {
    await mkdir(path, { recursive: true, mode: 0o700 });
    await chmod(path, 0o700);
    if (this.folder.owner !== process.getuid?.()) await chown(path, this.folder.owner as number, -1);
  }

  async start(): Promise<void> {
    const { folder } = this;
    if (!(await folder.isThere())) await this.makePrivate(folder.path);
    const names = await folder.list(".");
    const isUsed = names.includes(NAMES.commands) && names.includes(NAMES.results);
    const foreign = names.filter((name) => !(isUsed && isRelays(name)));
    if (foreign.length > 0)
      throw new InputError(
        `${folder.path} holds ${formatList(foreign)}, and is no relay's. Give a new or empty folder.`,
      );
    const parts: string[] = [NAMES.commands, NAMES.results];
    for (const name of [".", ...parts]) await this.makePrivate(folder.at(name));
    // First, so that an earlier server leaves alone what follows.
    await folder.publish(NAMES.owner, this.token);
    await folder.remove(...names.filter((name) => name !== NAMES.owner && !parts.includes(name)));
    for (const part of parts) await folder.remove(...(await folder.list(part)).map((name) => `${part}/${name}`));
    await folder.publish(NAMES.server, signature());
    note(this.monitor, `Serving ${folder.path}. Commands run in ${this.workdir}.`);
  }

  private async isOwner(): Promise<boolean> {
    return (await this.folder.read(NAMES.owner)) === this.token;
  }

  /** The folder is checked each time, as its mode can change. */
  private async goesOn(): Promise<boolean> {
    if (this.monitor.signal?.aborted) return false;
    if (!(await this.folder.isThere())) throw new RunError(`${this.folder.path} is gone. Start the server again.`);
    return this.isOwner();
  }

  async serve(): Promise<void> {
    const { folder, monitor } = this;
    try {
      while (await this.goesOn()) {
        if ((await folder.has(NAMES.client)) && !(await folder.has(NAMES.handshake)))
          await folder.publish(NAMES.handshake, signature());
        const [id] = await folder.queue();
        if (id === undefined) await sleep(folder.times.poll);
        else await this.take(id);
      }
    } finally {
      if (await this.isOwner()) await folder.remove(NAMES.server, NAMES.handshake, NAMES.running, NAMES.cancel);
      else note(monitor, "The folder is no longer this server's, so it stops.");
    }
  }

  /** Undefined if it is gone, or is not from the folder's owner. */
  private async textOf(id: string): Promise<string | undefined> {
    const file = await open(this.folder.at(this.folder.command(id))).catch(() => undefined);
    try {
      const found = await file?.stat();
      if (found?.isFile() && [this.folder.owner, 0].includes(found.uid)) return await file?.readFile("utf8");
      if (found) warn(this.monitor, `${id} is not a file of the folder's owner, so it is dropped.`);
      return undefined;
    } finally {
      await file?.close();
    }
  }

  private async take(id: string): Promise<void> {
    const { folder } = this;
    const text = await this.textOf(id);
    if (text === undefined) return folder.remove(folder.command(id));
    await folder.remove(folder.log(id));
    const log = await open(folder.at(folder.log(id)), "ax");
    try {
      // A client that gives up deletes the file too. Whichever side succeeds decides whether it runs.
      const isTaken = await unlink(folder.at(folder.command(id))).then(
        () => true,
        () => false,
      );
      if (!isTaken) return await folder.remove(folder.log(id));
      // Only the id: a command's text may hold secrets.
      note(this.monitor, `Running ${id}`);
      const status = await this.run(id, text, log);
      note(this.monitor, `${id} ended with ${status}`);
      if (!(await this.isOwner())) return;
      await folder.publish(folder.exit(id), String(status));
      await folder.remove(NAMES.running);
    } finally {
      await log.close();
    }
  }

  private async run(id: string, text: string, log: FileHandle): Promise<number> {
    const { folder } = this;
    let [pid, exit]: [number, Promise<number>] = [0, Promise.resolve(NOT_STARTED)];
    try {
      const child = spawn("bash", ["-c", text], {
        cwd: this.workdir,
        detached: true,
        stdio: ["ignore", log.fd, log.fd],
      });
      exit = new Promise((resolve) =>
        child.on("exit", (code, signal) => resolve(code ?? 128 + constants.signals[signal ?? "SIGKILL"])),
      );
      await once(child, "spawn");
      pid = child.pid as number;
    } catch (error) {
      await log.write(`Cannot start the command (${messageOf(error)}).\n`);
      return NOT_STARTED;
    }
    let status: number | undefined;
    try {
      await folder.publish(NAMES.running, `${id}:${pid}`);
      while (status === undefined && (await this.goesOn())) {
        const target = await folder.read(NAMES.cancel);
        if (target !== undefined) await folder.remove(NAMES.cancel);
        if (target === id) break;
        status = await Promise.race([exit, sleep(folder.times.poll, undefined)]);
      }
    } finally {
      if (status === undefined) {
        await stopGroup(pid, folder.times.grace);
        await log.write("[cancelled]\n");
      }
    }
    return status ?? CANCELLED_STATUS;
  }
}

/** Returns once `monitor.signal` aborts or another server takes the folder, and leaves no command running. */
export async function serveRelay(folder: RelayFolder, workdir: string, monitor: Monitor): Promise<void> {
  if (!(await statIfThere(workdir))?.isDirectory()) throw new InputError(`${workdir} is no folder. Check --workdir.`);
  if (![folder.owner, 0].includes(process.getuid?.()))
    throw new InputError("Only root can serve another user's folder. Leave out --owner.");
  const server = new Server(folder, workdir, monitor);
  await server.start();
  await server.serve();
}
