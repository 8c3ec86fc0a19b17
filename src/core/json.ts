import { readFile } from "node:fs/promises";
import { InputError, messageOf, systemCode } from "./errors.js";

export type JsonObject = Record<string, unknown>;

export function isObject(value: unknown): value is JsonObject {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/** Reads a file that holds one JSON object. Gives undefined when there is no such file. */
export async function readJsonObject(path: string): Promise<JsonObject | undefined> {
  let text: string;
  try {
    text = await readFile(path, "utf8");
  } catch (error) {
    if (systemCode(error) === "ENOENT") return undefined;
    throw new InputError(`Cannot read ${path} (${messageOf(error)}). Check the path and its permissions.`);
  }
  return parseJsonObject(text, path);
}

/** `path` is for messages. */
export function parseJsonObject(text: string, path: string): JsonObject {
  let value: unknown;
  try {
    value = JSON.parse(text.replace(/^\uFEFF/, ""));
  } catch (error) {
    throw new InputError(`${path} is not valid JSON (${messageOf(error)}). Mend it, or download it again.`);
  }
  if (!isObject(value)) throw new InputError(`${path} should hold a JSON object. Mend it, or download it again.`);
  return value;
}

export function formatJson(value: unknown): string {
  return `${JSON.stringify(value, null, 2)}\n`;
}
