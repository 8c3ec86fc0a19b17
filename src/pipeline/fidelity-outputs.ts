/** A check writes over its own earlier output of the same kind, and over nothing else. */
import { access, constants, mkdir } from "node:fs/promises";
import { dirname } from "node:path";
import { InputError, messageOf } from "../core/errors.js";
import { statIfThere } from "../core/files.js";
import { readJsonObject } from "../core/json.js";
import { isScored, readRecords } from "../fidelity/top-k/records.js";

async function prepare(path: string, flag: string, kind: string, isOurs: () => Promise<unknown>): Promise<void> {
  if ((await statIfThere(path)) && !(await isOurs().catch(() => false))) {
    throw new InputError(`${path} is there already, and is not ${kind} of mtcli's. Choose another ${flag}.`);
  }
  try {
    await mkdir(dirname(path), { recursive: true });
    await access(dirname(path), constants.W_OK);
  } catch (error) {
    throw new InputError(`Cannot write ${path} (${messageOf(error)}). Choose another ${flag}.`);
  }
}

export function prepareReportFile(path: string): Promise<void> {
  return prepare(path, "--output", "a fidelity report", async () => {
    const old = await readJsonObject(path);
    return old?.format_version && old.overall;
  });
}

/** Only the base's records have prompts, so the candidate's never replace the file that they are made from. */
export function prepareRecordsFile(path: string, side: "base" | "candidate"): Promise<void> {
  return prepare(path, "--output-collect", `a ${side} collection`, async () => {
    const old = (await readRecords(path, "--output-collect")).find(isScored);
    return old?.format_version && (old.prompt !== undefined) === (side === "base");
  });
}
