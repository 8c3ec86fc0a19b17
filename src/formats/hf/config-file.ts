import { readFile } from "node:fs/promises";
import { isObject, type JsonObject, readJsonObject } from "../../core/json.js";

/** A string, which is matched only to be passed over, or a word that Python writes and JSON lacks. */
const STRING_OR_CONSTANT = /"(?:[^"\\]|\\.)*"|Infinity|NaN/g;
const REPLACEMENTS: Record<string, string> = { Infinity: "1e999", NaN: "null" };

/** Reads JSON as Python writes it: published configs hold a bare `Infinity`. Undefined when there is no such file. */
export async function readConfigFile(path: string): Promise<JsonObject | undefined> {
  try {
    return await readJsonObject(path);
  } catch (error) {
    const values: unknown = await readFile(path, "utf8")
      .then((text) => JSON.parse(text.replace(STRING_OR_CONSTANT, (match) => REPLACEMENTS[match] ?? match)))
      .catch(() => undefined);
    if (isObject(values)) return values;
    throw error;
  }
}
