import { mkdir, readdir, readFile, writeFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import { statIfThere } from "../../core/files.js";
import { readJsonObject } from "../../core/json.js";
import { decodeText, encodingOf } from "../../core/text.js";
import type { Origin } from "../../model/language-model.js";
import { TEMPLATE_FOLDER } from "./tokenizer-files.js";

const LICENCE = /^(LICEN[CS]E|NOTICE|USE_POLICY)([-_][\w-]+)?(\.(md|txt|rst))?$/;
const TEXT_FILES = [
  /^(generation_config|tokenizer|tokenizer_config|special_tokens_map|added_tokens|vocab|chat_template)\.json$/,
  /^(merges\.txt|chat_template\.jinja)$/,
  new RegExp(String.raw`^${TEMPLATE_FOLDER}/\w[^/\\]*\.jinja$`),
];
const SENTENCEPIECE_FILE = /^tokenizer\.model(\.v\d+)?$/;

/** Whether the file at this relative path travels with the weights: tokenizer, templates, generation config, licence. */
export function isCompanion(path: string): boolean {
  return [...TEXT_FILES, SENTENCEPIECE_FILE, LICENCE].some((pattern) => pattern.test(path));
}

/** By relative path. */
export async function companionFiles(folder: string): Promise<string[]> {
  const all = await readdir(folder);
  if ((await statIfThere(join(folder, TEMPLATE_FOLDER)))?.isDirectory())
    all.push(...(await readdir(join(folder, TEMPLATE_FOLDER))).map((name) => `${TEMPLATE_FOLDER}/${name}`));
  const names = all.filter(isCompanion);
  const present = await Promise.all(names.map(async (name) => (await statIfThere(join(folder, name)))?.isFile()));
  return names.filter((_, index) => present[index]).sort();
}

export async function licenceFiles(folder: string): Promise<string[]> {
  return (await companionFiles(folder)).filter((name) => LICENCE.test(name));
}

/** Makes real, writable copies, also of a hub cache's links and of read-only files. By default, of all. */
export async function copyCompanions(from: string, to: string, names?: readonly string[]): Promise<void> {
  for (const name of names ?? (await companionFiles(from))) {
    const bytes = await readFile(join(from, name));
    // Python's json refuses a byte-order mark, and a template would put one into every prompt.
    const isMarked = encodingOf(bytes) !== "utf-8" || bytes.toString("utf8", 0, 3) === "\uFEFF";
    const recode = isMarked && TEXT_FILES.some((pattern) => pattern.test(name));
    await mkdir(dirname(join(to, name)), { recursive: true });
    await writeFile(join(to, name), recode ? decodeText(bytes, join(from, name)) : bytes);
  }
}

export interface SpecialIds {
  start: number | undefined;
  /** Any of these ends a generation. */
  stops: number[];
}

/** From generation_config.json where it has them, and otherwise from config.json. */
export async function readSpecialIds({ folder, config }: Origin): Promise<SpecialIds> {
  const generation = (await readJsonObject(join(folder, "generation_config.json"))) ?? {};
  const ids = (key: string): number[] => [generation[key] ?? config[key]].flat().filter((id) => typeof id === "number");
  return { start: ids("bos_token_id")[0], stops: ids("eos_token_id") };
}
