/** What mtcli has written into an output folder, so that it replaces only that. */
import { lstat, realpath } from "node:fs/promises";
import { basename, isAbsolute, join, relative, sep } from "node:path";
import { InputError, UnsupportedError } from "../core/errors.js";
import { listFiles, statIfThere } from "../core/files.js";
import { hashFile } from "../core/hash.js";
import { isObject, readJsonObject } from "../core/json.js";
import { formatList } from "../core/units.js";

export const REPORT_FILE = "report.json";
export const PAGE_FILE = "report.html";
export const CONFIG_FILE = "config.yaml";
export const CSV_FILE = "sweep.csv";
export const WORK_FOLDER = ".mtcli";
export const MODEL_CARD = "README.md";
export const MANIFEST_FILE = "run.json";
const FORMAT_VERSION = 1;

/** Left by file browsers, and no one's work. */
const LITTER = [".DS_Store", "Thumbs.db", "desktop.ini"];

export interface Output {
  /** A hash of what it was made from. */
  key: string;
  /** The SHA-256 of each file, by its path from the output folder. */
  files: Record<string, string>;
}

export interface Manifest {
  format_version: number;
  /** By the name of the file or folder. */
  outputs: Record<string, Output | undefined>;
}

export async function readManifest(folder: string): Promise<Manifest> {
  const path = join(folder, WORK_FOLDER, MANIFEST_FILE);
  const damaged = (cause?: unknown): never => {
    throw new InputError(`${path} is damaged or unreadable. Choose another output, or delete ${folder}.`, { cause });
  };
  const manifest = (await statIfThere(path)) && (await readJsonObject(path).catch(damaged));
  if (!manifest) return { format_version: FORMAT_VERSION, outputs: {} };
  if (Number(manifest.format_version) > FORMAT_VERSION) {
    throw new UnsupportedError(`${folder} was written by a newer mtcli. Update mtcli, or choose another output.`);
  }
  if (!isObject(manifest.outputs)) damaged();
  return manifest as unknown as Manifest;
}

/** The files at or below `name`, by their paths from `folder`. A link counts as a file. */
export async function filesOf(folder: string, name: string): Promise<string[]> {
  const found = await lstat(join(folder, name)).catch(() => undefined);
  if (!found) return [];
  if (!found.isDirectory()) return [name];
  const files = await listFiles(join(folder, name));
  return files.filter((file) => !LITTER.includes(basename(file))).map((file) => `${name}/${file}`);
}

export async function hashFiles(folder: string, name: string): Promise<Output["files"]> {
  const files: Output["files"] = {};
  for (const file of await filesOf(folder, name)) files[file] = await hashFile(join(folder, file));
  return files;
}

export async function refuseForeignFiles(folder: string, name: string, { outputs }: Manifest): Promise<void> {
  const foreign: string[] = [];
  for (const file of await filesOf(folder, name)) {
    const hash = outputs[name]?.files[file];
    // Any other file that has changed is damaged, but a model card is there to be edited.
    if (!hash || (basename(file) === MODEL_CARD && hash !== (await hashFile(join(folder, file))))) foreign.push(file);
  }
  if (foreign.length === 0) return;
  const edited = foreign.some((file) => outputs[name]?.files[file]) ? " as it is now" : "";
  throw new InputError(
    `This run would replace ${formatList(foreign.map((file) => join(folder, file)))}, which mtcli did not make${edited}. ` +
      "Move that away, or choose another output.",
  );
}

/** Whether `path` is `folder` or lies below it, once links are followed. False if either is missing. */
export async function isInside(path: string, folder: string): Promise<boolean> {
  const [inner, outer] = await Promise.all([path, folder].map((item) => realpath(item).catch(() => undefined)));
  if (!inner || !outer) return false;
  const route = relative(outer, inner);
  return route.split(sep)[0] !== ".." && !isAbsolute(route);
}

/** Refuses an output folder in which writing `names` would lose an input, or a file that mtcli did not make. */
export async function checkOutputs(folder: string, names: readonly string[], inputs: readonly string[]): Promise<void> {
  if ((await statIfThere(folder))?.isDirectory() === false)
    throw new InputError(`The output ${folder} is a file. Give a folder.`);
  for (const input of inputs) {
    for (const name of [...names, WORK_FOLDER]) {
      if (!(await isInside(input, join(folder, name)))) continue;
      throw new InputError(
        `This run would replace ${join(folder, name)}, and with it the input ${input}. Choose another output.`,
      );
    }
    if ((await isInside(input, folder)) && (await isInside(folder, input))) {
      throw new InputError(`The output ${folder} is the model's own folder. Choose another output.`);
    }
  }
  const manifest = await readManifest(folder);
  for (const name of names) await refuseForeignFiles(folder, name, manifest);
}
