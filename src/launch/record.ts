/** What is kept of a launch on the machine that made it, so that another process can find its jobs. */
import { readdir } from "node:fs/promises";
import { join } from "node:path";
import { InputError, UnsupportedError } from "../core/errors.js";
import { statIfThere, writeWhole } from "../core/files.js";
import { formatJson, readJsonObject } from "../core/json.js";
import type { Ssh } from "./host.js";
import type { Executor } from "./settings.js";

/** In the current folder. It holds TITLE/ID/metadata.json. */
export const RECORDS = "experiments";
const RECORD_FILE = "metadata.json";
export const RECORD_VERSION = 1;

/** The first four keys are the reference launcher's. */
export interface LaunchRecord {
  experiment_id: string;
  job_name: string;
  allow_to_fail: boolean;
  note: string;
  format_version: number;
  mtcli_version: string;
  executor: Executor;
  launched_on: string;
  ssh: Ssh | null;
  /** Of the scripts and logs, on the host. */
  folder: string;
  tasks: { name: string; array: string | null; allow_to_fail: boolean; runs_mtcli: boolean }[];
}

export function writeRecord(folder: string, record: LaunchRecord): Promise<void> {
  return writeWhole(join(folder, RECORD_FILE), formatJson(record));
}

const namesIn = (folder: string): Promise<string[]> => readdir(folder).catch(() => []);

async function readRecord(folder: string): Promise<LaunchRecord | undefined> {
  const path = join(folder, RECORD_FILE);
  const record = (await statIfThere(path)) && (await readJsonObject(path));
  if (Number(record?.format_version) > RECORD_VERSION)
    throw new UnsupportedError(`${path} was written by a newer mtcli. Update mtcli.`);
  // The reference launcher's have no version, and do not say where their jobs are.
  return record?.format_version && Array.isArray(record.tasks) ? (record as unknown as LaunchRecord) : undefined;
}

/** `launch` is an id or a folder. Without it, the latest in the current folder. */
export async function findRecord(launch?: string): Promise<LaunchRecord> {
  const found: { id: string; folder: string }[] = [];
  for (const title of await namesIn(RECORDS))
    for (const id of await namesIn(join(RECORDS, title))) found.push({ id, folder: join(RECORDS, title, id) });
  const epoch = (id: string): number => Number(/_(\d+)$/.exec(id)?.[1] ?? 0);
  const wanted = found.filter(({ id }) => id === (launch ?? id)).sort((a, b) => epoch(b.id) - epoch(a.id));
  for (const folder of [...wanted.map((own) => own.folder), ...(launch === undefined ? [] : [launch])]) {
    const record = await readRecord(folder);
    if (record) return record;
  }
  throw new InputError(
    `There is no launch ${launch === undefined ? "" : `${launch} `}in ./${RECORDS}. ` +
      `Run this where mtcli launch ran, or give the folder that holds its ${RECORD_FILE}.`,
  );
}
