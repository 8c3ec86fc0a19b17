/** An ordinary compress or sweep config as tasks: on Slurm, two for each round and one that gathers; elsewhere, one. */
import { posix } from "node:path";
import { distance } from "fastest-levenshtein";
import { z } from "zod";
import { composeConfig } from "../config/compose.js";
import { child } from "../config/tree.js";
import { validate } from "../config/validate.js";
import { ConfigError } from "../core/errors.js";
import type { JsonObject } from "../core/json.js";
import { type Monitor, note } from "../core/monitor.js";
import { checkWork, configsOf, roundsOf } from "../pipeline/rounds.js";
import { expandSweep } from "../pipeline/sweep-points.js";
import { JOB_VARIABLE } from "./scripts.js";
import { executorOf, type Job, settingsSchema, slurmConfigOf, type Task } from "./settings.js";
import type { Word } from "./shell.js";
import { formatWork, parseWork, WORK_FILE, type WorkValues } from "./work-file.js";

const schema = settingsSchema.extend({ workers: z.int().min(1).max(1000).default(4) });
const KEYS = Object.keys(schema.shape);
const PATHS = ["output", "model", "adapter", "teacher", "data.calibration", "data.evaluation"];

/** Over ssh, a task starts in a new folder that holds only what was copied. */
function requireRemotePaths(values: JsonObject, host: string, files: readonly string[]): void {
  for (const key of PATHS) {
    const path = String(key.split(".").reduce<unknown>(child, values) ?? "/");
    if (/^(?:\/|~(?:\/|$)|hf:\/\/)/.test(path)) continue;
    const isInput = key !== "output";
    if (isInput && files.some((file) => !posix.relative(file, path).startsWith(".."))) continue;
    throw new ConfigError(
      `${key} is ${path}, a path on this machine. Give its full path on ${host}` +
        `${isInput ? ", or list it under files to copy it there" : ""}.`,
    );
  }
}

export async function readCompression(
  source: { file?: string; overrides: readonly string[] },
  usualName: string,
  monitor: Monitor,
): Promise<Job> {
  const { sweep, ...all } = await composeConfig(source);
  // A misspelt key of the launcher's is best explained by the launcher's schema.
  const isOwn = (key: string): boolean => KEYS.some((own) => distance(key, own) <= (own.length > 6 ? 2 : 0));
  const part = (own: boolean): JsonObject =>
    Object.fromEntries(Object.entries(all).filter(([key]) => isOwn(key) === own));
  const { workers, ...settings } = validate(schema, part(true));
  const points = sweep ? (await expandSweep({ ...source, values: {}, omitted: KEYS })).points : undefined;
  const stored: WorkValues = points
    ? { points: points.map(({ config: _, ...point }) => point) }
    : { values: part(false) };
  const work = parseWork(stored);

  const [name, slurm, onSlurm] = [
    settings.job_name ?? usualName,
    slurmConfigOf(settings),
    executorOf(settings) === "slurm",
  ];
  if (onSlurm && (slurm.array || (slurm.nodes ?? 1) > 1 || (slurm.ntasks_per_node ?? 1) > 1)) {
    throw new ConfigError(
      "Each job of a compression is one process. Leave out slurm_config's array, nodes and ntasks_per_node, and set workers.",
    );
  }
  if (onSlurm && slurm.host && !slurm.local)
    for (const { values } of points ?? [{ values: all }]) requireRemotePaths(values, slurm.host, settings.files);
  const rounds = onSlurm && workers > 1 ? roundsOf(work) : [];
  if (rounds.length === 0 && (onSlurm ? workers > 1 : "workers" in all)) {
    const reason = onSlurm ? "These modes have no independent work" : "Only executor=slurm has workers";
    note(monitor, `${reason}, so one process does it all.`);
  }

  const task = (suffix: string, args: Word[], array?: string): Task => ({
    name: `${name}_${suffix}`,
    words: [["mtcli"], ["work"], [{ variable: JOB_VARIABLE }, `/${WORK_FILE}`], ...args],
    environment: settings.environment,
    slurm: { requeue: true, ...slurm, array },
    // What a worker leaves undone, the next job does.
    allowToFail: array !== undefined,
  });
  const tasks = rounds.flatMap(({ name: round, step }, index) => {
    const count = step === undefined ? Math.min(workers, configsOf(work).length) : workers;
    const label = rounds.findIndex((other) => other.name === round) < index ? `${round}${index}` : round;
    const share: Word[] = [[`--shares=${count}`], ["--share=", { variable: "SLURM_ARRAY_TASK_ID" }]];
    return [
      task(`before_${label}`, [[`--round=${index}`]]),
      task(label, [[`--round=${index}`], ...share], `0-${count - 1}`),
    ];
  });
  return {
    name,
    settings,
    tasks: [...tasks, task(rounds.length > 0 ? "gather" : "0", [])],
    variables: {},
    files: { [WORK_FILE]: formatWork(stored) },
    allowToFail: false,
    note: "",
    check: () => checkWork(work, { ...monitor, configFile: source.file }),
  };
}
