import { mkdir, readdir, readFile, writeFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import { statIfThere } from "../../core/files.js";
import { readJsonObject } from "../../core/json.js";
import type { Origin } from "../../model/language-model.js";

const COMPANION =
  /^(generation_config\.json|tokenizer(_config)?\.json|tokenizer\.model(\.v\d+)?|special_tokens_map\.json|added_tokens\.json|vocab\.json|merges\.txt|chat_template\.(jinja|json)|(LICEN[CS]E|NOTICE|USE_POLICY)(\.(md|txt))?)$/;
const TEMPLATE_FOLDER = "additional_chat_templates";

/** The files that travel with the weights (tokenizer, chat templates, generation config, licence), by relative path. */
export async function companionFiles(folder: string): Promise<string[]> {
  const names = (await readdir(folder)).filter((name) => COMPANION.test(name));
  if ((await statIfThere(join(folder, TEMPLATE_FOLDER)))?.isDirectory()) {
    const templates = (await readdir(join(folder, TEMPLATE_FOLDER))).filter((name) => name.endsWith(".jinja"));
    names.push(...templates.map((name) => `${TEMPLATE_FOLDER}/${name}`));
  }
  const present = await Promise.all(names.map(async (name) => (await statIfThere(join(folder, name)))?.isFile()));
  return names.filter((_, index) => present[index]).sort();
}

/** Makes real, writable copies, also of a hub cache's links and of read-only files. */
export async function copyCompanions(from: string, to: string): Promise<void> {
  for (const name of await companionFiles(from)) {
    await mkdir(dirname(join(to, name)), { recursive: true });
    await writeFile(join(to, name), await readFile(join(from, name)));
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
