import { type JsonObject, readJsonObject } from "../../core/json.js";

/** A string, which is matched only to be passed over, or a word that Python writes and JSON lacks. */
const STRING_OR_CONSTANT = /"(?:[^"\\]|\\.)*"|Infinity|NaN/g;
const REPLACEMENTS: Record<string, string> = { Infinity: "1e999", NaN: "null" };

/** Reads JSON as Python writes it: published configs hold a bare `Infinity`. Undefined when there is no such file. */
export function readConfigFile(path: string): Promise<JsonObject | undefined> {
  return readJsonObject(path, (text) => text.replace(STRING_OR_CONSTANT, (match) => REPLACEMENTS[match] ?? match));
}
