import { mkdir, readdir, realpath, rename, rm, stat, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { InputError, messageOf } from "../core/errors.js";
import { statIfThere, writeWhole } from "../core/files.js";
import { hashFile, hashOf } from "../core/hash.js";
import { formatJson } from "../core/json.js";
import type { Monitor } from "../core/monitor.js";
import { VERSION } from "../core/version.js";
import { Stage } from "../runtime/stage.js";
import { acquireLock } from "./lock.js";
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

/** The output folder while a run has it. Results appear in it whole or not at all; `.mtcli/` holds the work behind them. */
export class RunFolder {
  /** Emptied when a run starts and when it ends. */
  readonly scratch: string;
  private readonly stages: string;
  private readonly usedStages = new Set<string>();

  private constructor(
    readonly path: string,
    private readonly manifest: Manifest,
    private readonly release: () => Promise<void>,
    private readonly monitor: Monitor,
    private readonly host?: RunFolder,
  ) {
    this.scratch = join(path, WORK_FOLDER, "scratch");
    this.stages = join(path, WORK_FOLDER, "stages");
  }

  /** @param host another open folder, which keeps the stages of this one and of its siblings, so that they share work */
  static async open(path: string, monitor: Monitor, host?: RunFolder): Promise<RunFolder> {
    const work = join(path, WORK_FOLDER);
    await mkdir(join(work, "stages"), { recursive: true }).catch((error) => {
      throw new InputError(`Cannot write to the output ${path} (${messageOf(error)}). Choose another output.`);
    });
    const release = await acquireLock(join(await realpath(work), "lock"), path);
    try {
      const folder = new RunFolder(path, await readManifest(path), release, monitor, host);
      await rm(folder.scratch, { recursive: true, force: true });
      await mkdir(folder.scratch);
      return folder;
    } catch (error) {
      await release();
      throw error;
    }
  }

  /** @param inputs all that the stage's work depends on */
  stage(name: string, inputs: unknown): Stage {
    const folder = `${name}-${hashOf([VERSION, inputs]).slice(0, 20)}`;
    const keeper = this.host ?? this;
    keeper.usedStages.add(folder);
    return new Stage(join(keeper.stages, folder), this.monitor);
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
    await rename(join(this.scratch, name), join(this.path, name));
  }

  publishText(name: string, text: string): Promise<void> {
    return this.publish(name, hashOf(text), (path) => writeFile(path, text));
  }

  /** Adds a file to a published folder, or replaces one. After a kill half-way, that folder is not current. */
  async amend(name: string, file: string, text: string): Promise<void> {
    const [output, temporary] = [this.manifest.outputs[name] as Output, join(this.scratch, file)];
    await writeFile(temporary, text);
    output.files[`${name}/${file}`] = await hashFile(temporary);
    await this.saveManifest();
    await rename(temporary, join(this.path, name, file));
  }

  private saveManifest(): Promise<void> {
    return writeWhole(join(this.path, WORK_FOLDER, MANIFEST_FILE), formatJson(this.manifest));
  }

  /** Removes an output of mtcli's in one step. */
  async withdraw(name: string): Promise<void> {
    await refuseForeignFiles(this.path, name, this.manifest);
    if (!(await statIfThere(join(this.path, name)))) return;
    const old = join(this.scratch, `${name}.old`);
    await rename(join(this.path, name), old);
    await rm(old, { recursive: true });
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
    await rm(this.scratch, { recursive: true, force: true });
    await this.release();
  }
}
