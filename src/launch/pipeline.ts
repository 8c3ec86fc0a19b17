/** A pipeline's YAML, which is the reference launcher's with a few more keys. */
import { z } from "zod";
import { readConfigFile } from "../config/files.js";
import { applyOverride, type Override } from "../config/overrides.js";
import { isMap } from "../config/tree.js";
import { validate } from "../config/validate.js";
import { ConfigError, UnsupportedError } from "../core/errors.js";
import type { JsonObject } from "../core/json.js";
import { type Monitor, note, warn } from "../core/monitor.js";
import {
  asOneMap,
  environmentSchema,
  type Job,
  settingsSchema,
  slurmConfigOf,
  slurmSchema,
  type Task,
  text,
} from "./settings.js";
import { splitWords, type Word } from "./shell.js";

export const isTaskKey = (key: string): boolean => /^task_\d+$/.test(key);

/** Text is split as a shell would split it, and a list holds exact words. */
const fragment = z.union([text, z.array(text)]);

const taskSchema = z.strictObject({
  script: text.nullish(),
  command: fragment.nullish(),
  args: z.array(fragment).nullish(),
  environment: environmentSchema,
  skip: z.boolean().default(false),
  allow_to_fail: z.boolean().default(false),
  slurm_config: slurmSchema.nullish(),
});

type TaskConfig = z.infer<typeof taskSchema>;

const pipelineSchema = z.strictObject({
  global_vars: z.record(z.string(), text.nullable()).nullish(),
  task_configs: z.array(text).nullish(),
  skip: z.boolean().default(false),
  allow_to_fail: z.boolean().default(false),
  note: text.nullish(),
  test_level: z.int().default(0),
});

function refuseTyped(task: unknown, key: string): void {
  if (isMap(task) && "_target_" in task)
    throw new UnsupportedError(`${key} names a Python class in _target_. Give its script, args and environment.`);
}

/** `${…}` is left alone here, unlike in other configs, as it belongs to the tasks. */
async function withOverrides(config: JsonObject, overrides: readonly Override[]): Promise<JsonObject> {
  for (const override of overrides) {
    // As maps, so that an override can name a variable.
    for (const holder of [config, ...Object.values(isMap(config.pipeline) ? config.pipeline : {})])
      if (isMap(holder) && holder.environment) holder.environment = asOneMap(holder.environment);
    if (override.key === "pipeline" && override.raw?.startsWith("@"))
      config.pipeline = (await readConfigFile(override.raw.slice(1))).body;
    else applyOverride(config, override);
  }
  return config;
}

async function readTaskFile(path: string): Promise<TaskConfig> {
  const { body } = await readConfigFile(path);
  refuseTyped(body, path);
  try {
    return validate(taskSchema, body);
  } catch (error) {
    throw error instanceof ConfigError ? new ConfigError(`${path}: ${error.message}`) : error;
  }
}

/** Variables are filled in after the splitting, so that a value is never read as shell text. */
function wordsOf({ script, command, args }: TaskConfig, key: string, fill: (text: string) => string): Word[] {
  const split = (given: string | string[], name: string): Word[] =>
    typeof given === "string" ? splitWords(given, `${key}.${name}`) : given.map((word) => [word]);
  const program = split(command ?? [], "command");
  if (Boolean(script) === program.length > 0)
    throw new ConfigError(`${key} has ${script ? "both script and" : "neither script nor"} command. Give one of them.`);
  const words = [
    ...(script ? [["bash"], ["--"], [script]] : program),
    ...(args ?? []).flatMap((given, index) => split(given, `args.${index}`)),
  ];
  return words.map((word) => word.map((piece) => (typeof piece === "string" ? fill(piece) : piece)));
}

export async function readPipeline(
  body: JsonObject,
  overrides: readonly Override[],
  usualName: string,
  monitor: Monitor,
): Promise<Job> {
  const config = await withOverrides(body, overrides);
  const given = isMap(config.pipeline) ? config.pipeline : {};
  const keys = Object.keys(given)
    .filter(isTaskKey)
    .sort((a, b) => a.localeCompare(b, "en", { numeric: true }));
  for (const key of keys) refuseTyped(given[key], `pipeline.${key}`);
  const slots = Object.fromEntries(["task_0", ...keys].map((key) => [key, taskSchema.nullish()]));
  const schema = settingsSchema.extend({ test_level: z.int().default(0), pipeline: pipelineSchema.extend(slots) });
  const { pipeline: checked, test_level, ...settings } = validate(schema, config);
  const pipeline = checked as z.infer<typeof pipelineSchema> & Record<string, TaskConfig | null>;

  const listed = keys.flatMap((key): [string, TaskConfig][] =>
    pipeline[key] ? [[`pipeline.${key}`, pipeline[key]]] : [],
  );
  for (const path of pipeline.task_configs ?? []) listed.push([path, await readTaskFile(path)]);
  if (listed.length === 0)
    throw new ConfigError("The pipeline has no task. Give pipeline.task_0 a script or a command.");

  const variables = Object.fromEntries(
    Object.entries(pipeline.global_vars ?? {}).filter((entry): entry is [string, string] => entry[1] !== null),
  );
  const unknown = new Set<string>();
  const fill = (value: string): string =>
    value.replace(/<<global_vars\.(\w+)>>/g, (reference, variable: string) => {
      if (Object.hasOwn(variables, variable)) return variables[variable];
      unknown.add(reference);
      return reference;
    });
  const name = settings.job_name ?? usualName;
  const skipsAll = pipeline.skip || pipeline.test_level > test_level;
  if (skipsAll)
    note(monitor, `${name} is skipped${pipeline.skip ? "" : `: it needs test_level=${pipeline.test_level}`}.`);
  const tasks = (skipsAll ? [] : listed).flatMap(([key, task], index): Task[] => {
    if (task.skip) note(monitor, `${name}_${index} is skipped.`);
    if (task.skip) return [];
    const environment = Object.entries({ ...settings.environment, ...task.environment });
    return [
      {
        name: `${name}_${index}`,
        words: wordsOf(task, key, fill),
        script: task.script ? fill(task.script) : undefined,
        environment: Object.fromEntries(environment.map(([variable, value]) => [variable, fill(value)])),
        slurm: slurmConfigOf(settings, task.slurm_config),
        allowToFail: task.allow_to_fail,
      },
    ];
  });
  for (const reference of unknown) warn(monitor, `${reference} is not in pipeline.global_vars, so it stays as it is.`);
  return {
    name,
    settings,
    tasks,
    variables,
    files: {},
    allowToFail: pipeline.allow_to_fail,
    note: pipeline.note ?? "",
  };
}
