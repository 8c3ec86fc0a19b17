/** The keys that say where and how tasks run. They are the same beside a pipeline and beside a compress config. */
import { z } from "zod";
import { isMap } from "../config/tree.js";
import { validate } from "../config/validate.js";
import type { JsonObject } from "../core/json.js";
import type { Word } from "./shell.js";

/** YAML reads `TP: 4` as a number, and a task gets text. */
export const text = z.preprocess(
  (value) => (typeof value === "number" || typeof value === "boolean" ? String(value) : value),
  z.string(),
);

const texts = z.array(text);
const count = z.int().positive();
const fileName = text.pipe(
  z.string().regex(/^[a-z\d][\w.-]{0,99}$/i, "start with a letter or digit, and use those, _, . and -"),
);
const variableName = z.string().regex(/^[a-z_]\w*$/i, "A variable's name has letters, digits and _.");
const sshName = text.pipe(z.string().regex(/^(?!-)\S+$/, "give a name with no spaces and no leading -"));

/** The reference launcher's files have a list of maps. */
export function asOneMap(value: unknown): unknown {
  return Array.isArray(value) && value.every(isMap) ? Object.assign({}, ...value) : value;
}

export const environmentSchema = z.preprocess(
  (value) => asOneMap(value ?? {}),
  z.record(
    variableName,
    z.preprocess((value) => value ?? "", text),
  ),
);

const RANGE = String.raw`\d{1,7}(?:-\d{1,7}(?::[1-9]\d*)?)?`;
const ARRAY = new RegExp(`^${RANGE}(?:,${RANGE})*(?:%\\d+)?$`);

export const slurmSchema = z.strictObject({
  _factory_: z.literal("slurm_factory").nullish(),
  host: z.preprocess((value) => (value === "" ? null : value), sshName.nullish()),
  port: count.max(65535).nullish(),
  local: z.boolean().nullish(),
  account: text.nullish(),
  partition: text.nullish(),
  qos: text.nullish(),
  time: text.nullish(),
  mem: text.nullish(),
  nodes: count.nullish(),
  ntasks_per_node: count.nullish(),
  cpus_per_task: count.nullish(),
  gpus_per_node: z.int().min(0).nullish(),
  segment: count.nullish(),
  array: text
    .refine((array) => ARRAY.test(array) && indicesOf(array).length > 0, "give indices, as in 0-7 or 1,3,5-9%2")
    .nullish(),
  requeue: z.boolean().nullish(),
  container: text.pipe(z.string().regex(/^[^-]/, "give the name of an image")).nullish(),
  container_mounts: z
    .array(z.string().regex(/^[^:]+:\/[^:]*(?::[^:]+)?$/, "write a mount as SOURCE:/TARGET or SOURCE:/TARGET:ro"))
    .nullish(),
  sbatch_args: texts.nullish(),
  srun_args: texts.nullish(),
  docker_args: texts.nullish(),
  modelopt_install_path: text.nullish(),
});

export type SlurmConfig = z.infer<typeof slurmSchema>;

const EXECUTORS = ["local", "slurm", "docker"] as const;
export type Executor = (typeof EXECUTORS)[number];

export const settingsSchema = z.strictObject({
  executor: z.enum(EXECUTORS).nullish(),
  job_name: fileName.nullish(),
  title: fileName.default("cicd"),
  job_dir: text.nullish(),
  detach: z.boolean().default(false),
  environment: environmentSchema,
  secrets: z.array(variableName).default([]),
  setup: z.preprocess((value) => (typeof value === "string" ? [value] : value), texts).default([]),
  slurm_config: slurmSchema.nullish(),
  hf_local: text.nullish(),
  user: sshName.nullish(),
  identity: text.nullish(),
  ssh_args: texts.default([]),
  files: texts.default([]),
  use_installed_mtcli: z.boolean().default(false),
});

export type Settings = z.infer<typeof settingsSchema>;

export const executorOf = ({ executor, hf_local }: Settings): Executor => executor ?? (hf_local ? "docker" : "local");

const FACTORY = { partition: "batch", nodes: 1, ntasks_per_node: 1, gpus_per_node: 1, time: "04:00:00", mem: "0" };

/** Later layers win: the reference's factory if it is named, the environment, the top level's keys, the task's. */
export function slurmConfigOf(settings: Settings, own?: SlurmConfig | null): SlurmConfig {
  const given = { ...settings.slurm_config, ...own };
  const inherited: JsonObject = {};
  for (const key of ["host", "account", "partition", "qos"]) {
    const value = process.env[`SLURM_${key.toUpperCase()}`];
    if (value) inherited[key] = value;
  }
  return { ...(given._factory_ && FACTORY), ...validate(slurmSchema, inherited, "slurm_config"), ...given };
}

/** The indices of Slurm's `--array`. */
export function indicesOf(array: string): number[] {
  const ranges = array.split("%")[0].split(",");
  const indices = ranges.flatMap((range) => {
    const [first, last = first, step = 1] = range.split(/[-:]/).map(Number);
    return Array.from({ length: Math.floor((last - first) / step) + 1 }, (_, place) => first + place * step);
  });
  return [...new Set(indices)];
}

export interface Task {
  name: string;
  /** The program and its arguments. */
  words: Word[];
  /** The path of the user's script, if it runs one. */
  script?: string;
  environment: Record<string, string>;
  slurm: SlurmConfig;
  allowToFail: boolean;
}

/** Tasks that run one after the other. */
export interface Job {
  name: string;
  settings: Settings;
  tasks: Task[];
  /** Values that the tasks' words may hold, by name. */
  variables: Record<string, string>;
  /** For the job's folder, by name. */
  files: Record<string, string>;
  allowToFail: boolean;
  note: string;
  /** Checks the tasks' inputs, where this machine sees what they will see. */
  check?(): Promise<void>;
}
