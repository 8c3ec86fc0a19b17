import { mkdir, readdir, realpath, rm, stat, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { InputError, messageOf } from "../core/errors.js";
import { move, removeAll, statIfThere, writeWhole } from "../core/files.js";
import { hashFile, hashOf } from "../core/hash.js";
import { formatJson } from "../core/json.js";
import type { Monitor } from "../core/monitor.js";
import { VERSION } from "../core/version.js";
import { Stage } from "../runtime/stage.js";
import { acquireLock, requireFree } from "./lock.js";
import {
  filesOf,
  hashFiles,
  MANIFEST_FILE,
  type Manifest,
  type Output,
  readManifest,
  refuseForeignFiles,
  WORK_FOLDER,
} from "./outputs.js";

const [LOCK, STAGES, SHARES] = ["lock", "stages", "shares"];

async function foldersIn(path: string): Promise<string[]> {
  const entries = (await statIfThere(path)) ? await readdir(path, { withFileTypes: true }) : [];
  return entries.flatMap((entry) => (entry.isDirectory() ? entry.name : [])).sort();
}

/**
 * The output folder while a run has it. Results appear in it whole or not at all; `.mtcli/` holds the work behind them.
 *
 * Either one process has the whole folder, or each of several has a share: a folder in `.mtcli/shares/` for all that it
 * writes. So no file ever has two writers, and none is removed under a reader.
 */
export class RunFolder {
  /** Emptied when a run starts and when it ends. */
  readonly scratch: string;
  private readonly stages: string;
  private readonly usedStages = new Set<string>();

  private constructor(
    readonly path: string,
    private readonly work: string,
    private readonly manifest: Manifest,
    private readonly release: () => Promise<void>,
    private readonly monitor: Monitor,
    private readonly host?: RunFolder,
  ) {
    this.scratch = join(work, "scratch");
    this.stages = join(work, STAGES);
  }

  /**
   * Takes the whole folder, and with it the work that its shares have done.
   * @param host another open folder, which keeps the stages of this one and of its siblings, so that they share work
   */
  static open(path: string, monitor: Monitor, host?: RunFolder): Promise<RunFolder> {
    return RunFolder.take(path, join(path, WORK_FOLDER), monitor, host, (folder) => folder.absorbShares());
  }

  /** Takes one share, which is good for stages and scratch files, but not for outputs. */
  static openShare(path: string, index: number, monitor: Monitor): Promise<RunFolder> {
    const whole = join(path, WORK_FOLDER);
    // Each side takes its own lock before it looks at the other's, so that at least one of them gives way.
    const check = async (): Promise<void> => requireFree(join(await realpath(whole), LOCK), path);
    return RunFolder.take(path, join(whole, SHARES, String(index)), monitor, undefined, check);
  }

  private static async take(
    path: string,
    work: string,
    monitor: Monitor,
    host: RunFolder | undefined,
    whenLocked: (folder: RunFolder) => Promise<void>,
  ): Promise<RunFolder> {
    await mkdir(join(work, STAGES), { recursive: true }).catch((error) => {
      throw new InputError(`Cannot write to the output ${path} (${messageOf(error)}). Choose another output.`);
    });
    const release = await acquireLock(join(await realpath(work), LOCK), path);
    try {
      const folder = new RunFolder(path, work, await readManifest(path), release, monitor, host);
      await whenLocked(folder);
      await rm(folder.scratch, { recursive: true, force: true });
      await mkdir(folder.scratch);
      return folder;
    } catch (error) {
      await release();
      throw error;
    }
  }

  private async absorbShares(): Promise<void> {
    const root = join(await realpath(this.work), SHARES);
    const shares = (await foldersIn(root)).map((name) => join(root, name));
    for (const share of shares) await requireFree(join(share, LOCK), this.path);
    for (const share of shares) {
      for (const name of await foldersIn(join(share, STAGES)))
        await new Stage(join(this.stages, name), this.monitor).absorb(join(share, STAGES, name));
    }
    await rm(root, { recursive: true, force: true });
  }

  /** @param inputs all that the stage's work depends on */
  stage(name: string, inputs: unknown): Stage {
    const folder = `${name}-${hashOf([VERSION, inputs]).slice(0, 20)}`;
    const keeper = this.host ?? this;
    keeper.usedStages.add(folder);
    const [own, common] = [join(keeper.stages, folder), join(keeper.path, WORK_FOLDER, STAGES, folder)];
    return new Stage(own, this.monitor, own === common ? undefined : common);
  }

  /** The key of an output that is there, whether or not it is still as it was written. */
  async keyOf(name: string): Promise<string | undefined> {
    return (await statIfThere(join(this.path, name))) && this.manifest.outputs[name]?.key;
  }

  async isCurrent(name: string, key: string): Promise<boolean> {
    if ((await this.keyOf(name)) !== key) return false;
    return hashOf(await hashFiles(this.path, name)) === hashOf(this.manifest.outputs[name]?.files);
  }

  /** `write` makes the file or folder at the path that it is given, which then takes the place of `name`. */
  async publish(name: string, key: string, write: (path: string) => Promise<void>): Promise<void> {
    await write(join(this.scratch, name));
    const files = await hashFiles(this.scratch, name);
    // In this order, a kill at any point leaves the old output, none, or the new one, and the manifest knows each.
    await this.withdraw(name);
    this.manifest.outputs[name] = { key, files };
    await this.saveManifest();
    await move(join(this.scratch, name), join(this.path, name));
  }

  publishText(name: string, text: string): Promise<void> {
    return this.publish(name, hashOf(text), (path) => writeFile(path, text));
  }

  /** Adds a file to a published folder, or replaces one. After a kill half-way, that folder is not current. */
  async amend(name: string, file: string, text: string): Promise<void> {
    const [output, temporary] = [this.manifest.outputs[name] as Output, join(this.scratch, file)];
    await writeFile(temporary, text);
    await refuseForeignFiles(this.path, name, this.manifest);
    await rm(join(this.path, name, file), { force: true });
    output.files[`${name}/${file}`] = await hashFile(temporary);
    await this.saveManifest();
    await move(temporary, join(this.path, name, file));
  }

  private saveManifest(): Promise<void> {
    return writeWhole(join(this.path, WORK_FOLDER, MANIFEST_FILE), formatJson(this.manifest));
  }

  /** Removes an output of mtcli's in one step. */
  async withdraw(name: string): Promise<void> {
    await refuseForeignFiles(this.path, name, this.manifest);
    if (!(await statIfThere(join(this.path, name)))) return;
    const old = join(this.scratch, `${name}.old`);
    await move(join(this.path, name), old);
    await removeAll(old);
  }

  async bytesOf(name: string): Promise<number> {
    const files = await Promise.all((await filesOf(this.path, name)).map((file) => stat(join(this.path, file))));
    return files.reduce((sum, { size }) => sum + size, 0);
  }

  /** For the end of a run that went well: the work of other settings is of no more use. */
  async dropUnusedStages(): Promise<void> {
    for (const name of await readdir(this.stages)) {
      if (!this.usedStages.has(name)) await rm(join(this.stages, name), { recursive: true, force: true });
    }
  }

  async close(): Promise<void> {
    await removeAll(this.scratch).finally(this.release);
  }
}
