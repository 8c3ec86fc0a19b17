import { readFile, stat } from "node:fs/promises";
import { refuseStandIn } from "./downloads.js";
import { InputError, messageOf, systemCode } from "./errors.js";
import { decodeText } from "./text.js";
import { formatBytes } from "./units.js";

export type JsonObject = Record<string, unknown>;

export function isObject(value: unknown): value is JsonObject {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/** The largest tokenizer.json files have about 35 MB. */
const MAX_BYTES = 256e6;
const MAX_DEPTH = 64;

function tooLarge(path: string): InputError {
  return new InputError(`${path} has more than ${formatBytes(MAX_BYTES)}. Check that it is the right file.`);
}

/** Reads a file that holds one JSON object. Gives undefined when there is no such file. */
export async function readJsonObject(path: string, mend?: (text: string) => string): Promise<JsonObject | undefined> {
  let bytes: Uint8Array | undefined;
  try {
    if ((await stat(path)).size <= MAX_BYTES) bytes = await readFile(path);
  } catch (error) {
    if (systemCode(error) === "ENOENT") return undefined;
    throw new InputError(`Cannot read ${path} (${messageOf(error)}). Check the path and its permissions.`);
  }
  if (!bytes) throw tooLarge(path);
  return parseJsonObject(bytes, path, mend);
}

function nestsWithin(value: unknown, levels: number): boolean {
  if (typeof value !== "object" || value === null) return true;
  return (
    levels > 0 && (Array.isArray(value) ? value : Object.values(value)).every((item) => nestsWithin(item, levels - 1))
  );
}

/** `path` is for messages. `mend` may change the text before it is parsed. */
export function parseJsonObject(bytes: Uint8Array, path: string, mend = (text: string): string => text): JsonObject {
  if (bytes.length > MAX_BYTES) throw tooLarge(path);
  refuseStandIn(bytes, path);
  const text = decodeText(bytes, path);
  const remedy = "Mend it, or download it again.";
  let value: unknown;
  try {
    value = JSON.parse(mend(text));
  } catch (error) {
    throw new InputError(`${path} is not valid JSON (${messageOf(error)}). ${remedy}`);
  }
  if (!isObject(value)) throw new InputError(`${path} should hold a JSON object. ${remedy}`);
  if (!nestsWithin(value, MAX_DEPTH)) throw new InputError(`${path} nests more than ${MAX_DEPTH} deep. ${remedy}`);
  return value;
}

export function formatJson(value: unknown): string {
  return `${JSON.stringify(value, null, 2)}\n`;
}
