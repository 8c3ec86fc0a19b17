/** The folder that a relay's two sides share. Whoever can write to it can run commands. */
import { randomUUID } from "node:crypto";
import { lstat, readdir, readFile, rm } from "node:fs/promises";
import { hostname } from "node:os";
import { join } from "node:path";
import { InputError, systemCode, UnsupportedError } from "../../core/errors.js";
import { writeWhole } from "../../core/files.js";

/** Everything that the protocol puts in the folder. */
export const NAMES = {
  owner: "owner",
  server: "server.ready",
  client: "client.ready",
  handshake: "handshake.done",
  running: "running",
  cancel: "cancel",
  commands: "cmd",
  results: "result",
} as const;

/** In milliseconds. */
export const TIMES = {
  poll: 100,
  handshake: 120_000,
  /** From SIGTERM to SIGKILL. */
  grace: 5000,
  /** For a command to end after `cancel`. */
  cancel: 30_000,
  /** The same, for a client that has given up on its own command. */
  withdraw: 10_000,
};

export type Times = typeof TIMES;

export const CANCELLED_STATUS = 130;

/** What the handshake's files hold. */
export const signature = (): string => `${hostname()}:${process.pid}:${new Date().toISOString()}`;

const absent = (error: unknown): undefined => {
  if (systemCode(error) !== "ENOENT" && systemCode(error) !== "ENOTDIR") throw error;
  return undefined;
};

export class RelayFolder {
  /** @param owner the user id that the folder must belong to */
  constructor(
    readonly path: string,
    readonly owner = process.getuid?.(),
    readonly times: Times = TIMES,
  ) {
    if (owner === undefined) throw new UnsupportedError("mtcli relay needs bash and file owners. On Windows, use WSL.");
  }

  command = (id: string): string => `${NAMES.commands}/${id}.sh`;
  log = (id: string): string => `${NAMES.results}/${id}.log`;
  exit = (id: string): string => `${NAMES.results}/${id}.exit`;
  at = (name: string): string => join(this.path, name);

  /** False if there is no folder. Throws if another user could put a command in it. */
  async isThere(): Promise<boolean> {
    const found = await lstat(join(this.path, ".")).catch(absent);
    if (!found) return false;
    if (!found.isDirectory()) throw new InputError(`${this.path} is a file or a link. Give --relay-dir a folder.`);
    if (found.uid !== this.owner) {
      throw new InputError(
        `${this.path} belongs to user ${found.uid}, not ${this.owner}. Use a folder of your own. ` +
          "A server that runs as root serves another user with --owner UID.",
      );
    }
    if (found.mode & 0o022)
      throw new InputError(`Others can write to ${this.path}, and so could run commands. Run chmod 700 on it.`);
    return true;
  }

  read(name: string): Promise<string | undefined> {
    return readFile(this.at(name), "utf8").then((text) => text.trim(), absent);
  }

  async has(name: string): Promise<boolean> {
    return (await lstat(this.at(name)).catch(absent)) !== undefined;
  }

  /** By renaming, so that a reader never finds it half written. */
  publish(name: string, text: string): Promise<void> {
    return writeWhole(this.at(name), `${text}\n`, this.at(`${name}.${randomUUID().slice(0, 8)}.tmp`));
  }

  async remove(...names: string[]): Promise<void> {
    for (const name of names) await rm(this.at(name), { recursive: true, force: true });
  }

  async list(name: string): Promise<string[]> {
    return (await readdir(this.at(name)).catch(absent)) ?? [];
  }

  /** The ids of the commands that wait, oldest first. */
  async queue(): Promise<string[]> {
    return (await this.list(NAMES.commands)).flatMap((name) => /^[\w-]+(?=\.sh$)/.exec(name) ?? []).sort();
  }

  async runningId(): Promise<string | undefined> {
    return (await this.read(NAMES.running))?.split(":")[0];
  }
}
