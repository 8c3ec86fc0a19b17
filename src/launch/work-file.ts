/** A compression or a sweep as its jobs read it: composed once, so that editing the config changes no job in the queue. */
import { parseRunConfig } from "../config/schema.js";
import { InputError } from "../core/errors.js";
import { formatJson, type JsonObject, readJsonObject } from "../core/json.js";
import { VERSION } from "../core/version.js";
import type { Work } from "../pipeline/rounds.js";
import { type Point, sweepOf } from "../pipeline/sweep-points.js";

export const WORK_FILE = "work.json";
const FORMAT_VERSION = 1;

export type WorkValues = { values: JsonObject } | { points: Omit<Point, "config">[] };

export function formatWork(work: WorkValues): string {
  return formatJson({ format_version: FORMAT_VERSION, mtcli_version: VERSION, ...work });
}

export function parseWork(work: WorkValues): Work {
  if ("values" in work) return parseRunConfig(work.values);
  return sweepOf(work.points.map((point) => ({ ...point, config: parseRunConfig(point.values) })));
}

export async function readWork(path: string): Promise<Work> {
  const file = await readJsonObject(path);
  if (file?.format_version !== FORMAT_VERSION || !(file.values || Array.isArray(file.points)))
    throw new InputError(`${path} is not a ${WORK_FILE} that this mtcli can read. Make one with its mtcli launch.`);
  return parseWork(file as WorkValues);
}
