import { createHash } from "node:crypto";
import { mkdir, readdir, readFile, rm } from "node:fs/promises";
import { join } from "node:path";
import { move, statIfThere, writeBytes, writeWhole } from "../core/files.js";
import { hashFile, hashOf } from "../core/hash.js";
import { type Monitor, warn } from "../core/monitor.js";
import { type FileTensor, openSafetensors, safetensorsBytes } from "../formats/safetensors.js";
import type { TensorSource } from "../tensor/tensor.js";

export interface Saved<Data> {
  readonly data: Data;
  readonly tensors: ReadonlyMap<string, FileTensor>;
}

/**
 * A folder of finished pieces of work, named after a hash of all that they depend on. A record is plain data and
 * tensors. Its JSON file is written last and holds checksums of both, so a record is either whole or not there.
 */
export class Stage {
  /** @param common a folder of the same stage that other processes read too. It is searched second, and never changed. */
  constructor(
    readonly folder: string,
    private readonly monitor: Monitor,
    private readonly common?: string,
  ) {}

  async save<Data>(
    name: string,
    data: Data,
    tensors: Iterable<readonly [string, TensorSource]> = [],
  ): Promise<Saved<Data>> {
    const [record, file] = this.paths(name);
    await mkdir(this.folder, { recursive: true });
    await rm(record, { force: true });
    const hash = createHash("sha256");
    await writeBytes(file, safetensorsBytes(tensors), (piece) => hash.update(piece));
    const text = JSON.stringify({ data, checksum: hashOf([data, hash.digest("hex")]) });
    await writeWhole(record, text);
    // Read back, so that a fresh run goes on from exactly what a resumed one would find.
    return { data: JSON.parse(text).data, tensors: await openSafetensors(file) };
  }

  /** Undefined when the record was never finished, or has been damaged since. */
  async load<Data>(name: string): Promise<Saved<Data> | undefined> {
    const own = await this.loadFrom<Data>(this.folder, name);
    return own ?? (this.common ? this.loadFrom<Data>(this.common, name) : undefined);
  }

  private async loadFrom<Data>(folder: string, name: string): Promise<Saved<Data> | undefined> {
    const [record, file] = this.paths(name, folder);
    if (!(await statIfThere(record))) return undefined;
    try {
      const { data, checksum } = JSON.parse(await readFile(record, "utf8"));
      if (checksum === hashOf([data, await hashFile(file)])) return { data, tensors: await openSafetensors(file) };
    } catch {
      // Unreadable is damaged too.
    }
    warn(this.monitor, `The saved work in ${join(folder, name)}.* is damaged, so it is done again.`);
    await this.remove(name);
    return undefined;
  }

  async remove(name: string): Promise<void> {
    for (const path of this.paths(name)) await rm(path, { force: true });
  }

  /** The saved result, or else that of `compute`, which is then saved. */
  async remember<Data>(name: string, compute: () => Promise<Data>): Promise<Data> {
    return ((await this.load<Data>(name)) ?? (await this.save(name, await compute()))).data;
  }

  /** Moves the finished records of another folder of this stage here. If that is cut short, it can be done again. */
  async absorb(other: string): Promise<void> {
    await mkdir(this.folder, { recursive: true });
    for (const name of (await readdir(other)).flatMap((file) => /^.*(?=\.json$)/.exec(file) ?? [])) {
      const [[record, file], [newRecord, newFile]] = [this.paths(name, other), this.paths(name)];
      await rm(newRecord, { force: true });
      if (await statIfThere(file)) await move(file, newFile);
      await move(record, newRecord);
    }
  }

  private paths(name: string, folder = this.folder): [record: string, tensors: string] {
    return [join(folder, `${name}.json`), join(folder, `${name}.safetensors`)];
  }
}
