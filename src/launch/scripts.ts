/**
 * The files of a launch's folder. For each task, NAME.task.sh sets the environment and becomes the command, and
 * NAME.job.sh starts that, in a container or on each node, and writes NAME.exit. start.sh runs or submits them in order.
 */
import { join } from "node:path";
import { ConfigError } from "../core/errors.js";
import { hashOf } from "../core/hash.js";
import { LAUNCH_VARIABLE } from "../pipeline/lock.js";
import { dockerCommand, type Place, SCRATCH_MOUNT, scratchOf } from "./containers.js";
import { Secrets } from "./secrets.js";
import type { Job, Task } from "./settings.js";
import { bashScript, formatWord, quote, quoteAll } from "./shell.js";
import { containerOf } from "./site.js";
import { srunCommand, submitScript } from "./slurm.js";

export const JOB_VARIABLE = "MTCLI_JOB_DIR";
export const START_SCRIPT = "start.sh";
export const MTCLI_SHIM = "bin/mtcli";

export const runsMtcli = ({ words }: Task): boolean => formatWord(words[0]) === "mtcli";

/** What mtcli sets. The task's own environment comes after, and wins. */
function providedFor(place: Place, task: Task): Record<string, string> {
  const { id, title, folder, ssh, mtcli } = place;
  const { array, nodes, ntasks_per_node } = task.slurm;
  const container = containerOf(place, task);
  // Processes that run at once must not take each other's locks for dead. A round's workers need different ones.
  const takesTurns =
    formatWord(task.words[1] ?? []) === "work" || (!array && (nodes ?? 1) * (ntasks_per_node ?? 1) === 1);
  return {
    [JOB_VARIABLE]: folder,
    MTCLI_SCRATCH: container ? SCRATCH_MOUNT : scratchOf(place),
    [LAUNCH_VARIABLE]: runsMtcli(task) && takesTurns ? `${id}-${hashOf(folder).slice(0, 8)}` : "",
    ...(mtcli && !container && !ssh && { MTCLI_NODE: process.execPath }),
    ...(container && { HF_HOME: `/${title}/hf-cache`, TRITON_CACHE_DIR: `/${title}/triton-cache` }),
  };
}

/** Otherwise the engine takes a thread for each core of the node, whatever Slurm gave the task. */
// biome-ignore lint/suspicious/noTemplateCurlyInString: bash
const SLURM_THREADS = 'export MTCLI_THREADS="${MTCLI_THREADS:-${SLURM_CPUS_PER_TASK:-$SLURM_CPUS_ON_NODE}}"';

function taskScript(place: Place, task: Task, setup: readonly string[], secrets: Secrets): string {
  return bashScript([
    "set -e",
    `cd ${quote(place.workdir)}`,
    ...Object.entries(providedFor(place, task)).map(([name, value]) => `export ${name}=${quote(value)}`),
    ...(place.executor === "slurm" ? [SLURM_THREADS] : []),
    ...setup,
    ...Object.entries(task.environment).map(
      ([name, value]) => `export ${name}=${formatWord(secrets.hideValue(name, value))}`,
    ),
    ...(place.mtcli ? [`export PATH="$${JOB_VARIABLE}/bin:$PATH"`] : []),
    `exec -- ${task.words.map((word) => formatWord(secrets.hide(word))).join(" ")}`,
  ]);
}

function jobScript(place: Place, task: Task, variables: readonly string[]): string {
  const { executor, folder } = place;
  const shell = {
    local: () => ["bash"],
    slurm: () => [...srunCommand(place, task), "bash"],
    docker: () => dockerCommand(place, task, variables),
  }[executor]();
  const index = executor === "slurm" && task.slurm.array ? '."$SLURM_ARRAY_TASK_ID"' : "";
  return bashScript([
    `result=${quote(join(folder, task.name))}${index}.exit`,
    'rm -f "$result"',
    // So that the task, which gets the signal too, has time to stop.
    "trap : TERM",
    quoteAll([...shell, join(folder, `${task.name}.task.sh`)]),
    "status=$?",
    'echo $status > "$result"',
    "exit $status",
  ]);
}

function sequenceScript({ folder }: Place, tasks: readonly Task[]): string {
  const steps = tasks.map(
    ({ name, allowToFail }) => `bash ${name}.job.sh > ${name}.log 2>&1${allowToFail ? "" : " || exit"}`,
  );
  return bashScript([`cd ${quote(folder)} || exit`, ...steps]);
}

export interface Scripts {
  /** By their paths in the launch's folder. */
  files: Record<string, string>;
  /** The environment that start.sh needs. */
  secrets: Record<string, string>;
}

export function scriptsOf(job: Job, place: Place): Scripts {
  const { tasks, settings } = job;
  const secrets = new Secrets(settings.secrets);
  secrets.notice(Object.entries(job.variables));
  for (const { environment, words } of tasks) {
    secrets.notice(Object.entries(environment));
    secrets.noticeArguments(words);
  }
  const plain = { setup: settings.setup, note: job.note, slurm_config: tasks.map(({ slurm }) => slurm), ...job.files };
  for (const [key, value] of Object.entries(plain)) {
    if (secrets.find(JSON.stringify(value)))
      throw new ConfigError(`${key} would put a token in a file. Export it instead, and list its name under secrets.`);
  }

  const files = { ...job.files };
  if (place.mtcli) files[MTCLI_SHIM] = bashScript([`exec "\${MTCLI_NODE:-node}" ${quote(place.mtcli.main)} "$@"`]);
  for (const task of tasks) files[`${task.name}.task.sh`] = taskScript(place, task, settings.setup, secrets);
  for (const task of tasks) files[`${task.name}.job.sh`] = jobScript(place, task, Object.keys(secrets.environment));
  files[START_SCRIPT] = (place.executor === "slurm" ? submitScript : sequenceScript)(place, tasks);
  return { files, secrets: secrets.environment };
}
