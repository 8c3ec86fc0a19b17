import { readdir, stat } from "node:fs/promises";
import { join } from "node:path";
import { ConfigError } from "../core/errors.js";
import { nearest } from "../core/suggest.js";

const EXTENSIONS = [".yaml", ".yml", ".json"];

async function findExactly(folders: readonly string[], group: string, name: string): Promise<string | undefined> {
  const files = EXTENSIONS.some((end) => name.endsWith(end)) ? [name] : EXTENSIONS.map((end) => name + end);
  for (const path of folders.flatMap((folder) => files.map((file) => join(folder, group, file)))) {
    if ((await stat(path).catch(() => undefined))?.isFile()) return path;
  }
  return undefined;
}

/** The file of a group's option, from the first of `folders` that has it. The group "" is the folder itself. */
export async function findOption(folders: readonly string[], group: string, name: string): Promise<string | undefined> {
  const exact = await findExactly(folders, group, name);
  if (exact) return exact;
  // As on the systems whose file names have no case.
  const alike = (await listOptions(folders, group)).find((option) => option.toLowerCase() === name.toLowerCase());
  return alike && findExactly(folders, group, alike);
}

/** Counts only YAML files, since a folder of JSON files is more likely a model than a group. */
export async function listOptions(folders: readonly string[], group: string): Promise<string[]> {
  const listings = await Promise.all(folders.map((folder) => readdir(join(folder, group)).catch(() => [])));
  return [...new Set(listings.flat().flatMap((file) => /^(.+)\.ya?ml$/.exec(file)?.[1] ?? []))].sort();
}

export async function missingOption(
  folders: readonly string[],
  group: string,
  name: string,
  origin: string,
): Promise<ConfigError> {
  const options = await listOptions(folders, group);
  const problem = group === "" ? `there is no config "${name}"` : `the config group ${group} has no option "${name}"`;
  const remedy =
    options.length > 0
      ? `Did you mean ${nearest(name, options)}? The choices are ${options.join(", ")}.`
      : `Check the name, or create ${join(folders[0], group, name)}.yaml.`;
  return new ConfigError(`In ${origin}: ${problem}. ${remedy}`);
}
