/** A model of a class that only its own code defines, as DeciLM is. The code is carried along, and never run. */
import { readdir, readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { statIfThere } from "../../core/files.js";
import type { JsonObject } from "../../core/json.js";
import type { ConfigReader } from "../../model/families/config-reader.js";
import type { Family } from "../../model/families/family.js";
import { isTied, type LanguageModel } from "../../model/language-model.js";
import { keepsShapes } from "./config.js";

/** The folder's Python files, if the family needs them and those that the config names are there. */
export async function findOwnCode(
  folder: string,
  config: ConfigReader,
  { savedAs }: Family,
): Promise<string[] | undefined> {
  const named = Object.values(config.section("auto_map").values).map((entry) => `${String(entry).split(".")[0]}.py`);
  if (!savedAs || named.length === 0) return undefined;
  const files: string[] = [];
  for (const name of (await readdir(folder)).sort()) {
    if (name.endsWith(".py") && (await statIfThere(join(folder, name)))?.isFile()) files.push(name);
  }
  return named.every((name) => files.includes(name)) ? files : undefined;
}

/** Servers know such a model by its own class, so it keeps that for as long as its config is true. */
export function keepsOwnCode(model: LanguageModel): boolean {
  return model.origin.code !== undefined && keepsShapes(model);
}

/** Copies the code, and gives the config that goes with it. */
export async function carryOwnCode(model: LanguageModel, folder: string): Promise<JsonObject> {
  const { code = [], folder: source, config } = model.origin;
  for (const name of code) await writeFile(join(folder, name), await readFile(join(source, name)));
  return { ...config, _name_or_path: undefined, tie_word_embeddings: isTied(model) };
}
