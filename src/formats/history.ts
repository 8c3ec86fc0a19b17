import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { InputError, UnsupportedError } from "../core/errors.js";
import { statIfThere } from "../core/files.js";
import { formatJson, isObject, readJsonObject } from "../core/json.js";
import { VERSION } from "../core/version.js";
import type { ModeRecord } from "../model/model.js";

/** Every export carries the modes that made it in this file, which other runtimes do not read. */
const HISTORY_FILE = "mtcli.json";
const FORMAT_VERSION = 1;

function formatHistory(history: readonly ModeRecord[]): string {
  return formatJson({ format_version: FORMAT_VERSION, mtcli_version: VERSION, history });
}

export async function writeHistory(folder: string, history: readonly ModeRecord[]): Promise<void> {
  await writeFile(join(folder, HISTORY_FILE), formatHistory(history));
}

/** The text of the file, by its name, for another folder. Empty if mtcli did not make this one. */
export async function historyFiles(folder: string): Promise<Record<string, string>> {
  if (!(await statIfThere(join(folder, HISTORY_FILE)))) return {};
  return { [HISTORY_FILE]: formatHistory(await readHistory(folder)) };
}

/** Empty for a model that mtcli did not make. */
export async function readHistory(folder: string): Promise<ModeRecord[]> {
  const path = join(folder, HISTORY_FILE);
  const record = await readJsonObject(path);
  if (!record) return [];
  if (Number(record.format_version) > FORMAT_VERSION) {
    throw new UnsupportedError(
      `${path} has format version ${record.format_version}, from a newer mtcli. Update mtcli.`,
    );
  }
  const { history } = record;
  if (!Array.isArray(history) || !history.every((entry) => isObject(entry) && typeof entry.mode === "string")) {
    throw new InputError(`${path} has no list of modes under "history". Delete it to load the model without one.`);
  }
  return history;
}
