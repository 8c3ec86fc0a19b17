/** Slurm's command lines. It alone decides when and where a task runs. */
import { ConfigError } from "../core/errors.js";
import { type Place, pyxisOptions } from "./containers.js";
import type { Task } from "./settings.js";
import { bashScript, quote, quoteAll } from "./shell.js";

export const SUBMITTED_FILE = "submitted";

type Options = Record<string, string | number | null | undefined>;

const flags = (options: Options): string[] =>
  Object.entries(options).flatMap(([name, value]) => (value ? `--${name}=${value}` : []));

/** Empty for one process with no container, which the batch script can start by itself. */
export function srunCommand(place: Place, task: Task): string[] {
  const { nodes, ntasks_per_node, cpus_per_task, container, srun_args } = task.slurm;
  if (!container && !srun_args?.length && (nodes ?? 1) * (ntasks_per_node ?? 1) === 1) return [];
  return [
    "srun",
    // Some versions of srun do not take it over from sbatch.
    ...flags({ "cpus-per-task": cpus_per_task }),
    ...(container ? pyxisOptions(place, task) : []),
    ...(srun_args ?? (container ? ["--no-container-mount-home"] : [])),
  ];
}

/** Slurm reads the whole path as a pattern, also the folder's part. */
function logPattern(folder: string, { name, slurm }: Task): string {
  if (folder.includes("\\"))
    throw new ConfigError(`Slurm cannot write a log in ${folder}, for its \\. Set another job_dir.`);
  return `${folder.replaceAll("%", "%%")}/${name}${slurm.array ? ".%a" : ""}.log`;
}

function sbatchOptions(folder: string, task: Task): string[] {
  const { name, slurm } = task;
  const { account, partition, qos, time, mem, nodes, segment, array } = slurm;
  return [
    ...flags({ "job-name": name, output: logPattern(folder, task), "open-mode": "append", export: "ALL" }),
    ...flags({ account, partition, qos, time, mem, nodes, segment, array }),
    ...flags({
      "ntasks-per-node": slurm.ntasks_per_node,
      "cpus-per-task": slurm.cpus_per_task,
      "gpus-per-node": slurm.gpus_per_node,
    }),
    slurm.requeue ? "--requeue" : "--no-requeue",
    ...(slurm.sbatch_args ?? []),
  ];
}

/**
 * A task needs the last one that may not fail to have succeeded, and those since to have ended. The second alone would
 * not do: a task that is dropped because an earlier one failed has ended too.
 */
function dependencyOf(tasks: readonly Task[], index: number): string {
  const first = Math.max(
    0,
    tasks.slice(0, index).findLastIndex(({ allowToFail }) => !allowToFail),
  );
  const needs = tasks
    .slice(first, index)
    .map(({ allowToFail }, i) => `after${allowToFail ? "any" : "ok"}:$job${first + i}`);
  return `--dependency="${needs.join(",")}" --kill-on-invalid-dep=yes`;
}

/** The first job is held until Slurm has taken them all, so that a pipeline starts whole or not at all. */
export function submitScript({ folder }: Place, tasks: readonly Task[]): string {
  return bashScript([
    "set -eo pipefail",
    `cd ${quote(folder)}`,
    "submitted=",
    `trap 'for job in $submitted; do scancel "$job"; done' ERR`,
    ...tasks.flatMap((task, index) => {
      const order = index === 0 ? "--hold" : dependencyOf(tasks, index);
      const rest = quoteAll([...sbatchOptions(folder, task), `${task.name}.job.sh`]);
      return [
        `job${index}=$(sbatch --parsable ${order} ${rest} | cut -d';' -f1)`,
        `submitted="$job${index} $submitted"; echo "$job${index}" > ${task.name}.id`,
      ];
    }),
    'scontrol release "$job0"',
    `touch ${SUBMITTED_FILE}`,
  ]);
}

/** Prints the user's jobs, also those that ended in the last few minutes, with an array's tasks one by one. */
export const QUEUE_COMMAND = `squeue --noheader --all --array --states=all --user="$(id -u)" --format='queue %F %K %T %r %j'`;

export interface Queued {
  id: string;
  /** In its array. */
  index: number | null;
  name: string;
  /** Such as RUNNING or TIMEOUT. */
  state: string;
  /** Why it waits. */
  reason: string;
}

export function parseQueue(output: string): Queued[] {
  return [...output.matchAll(/^queue (\d+) (\S+) (\S+) (.*) (\S+)$/gm)].map(([, id, index, state, reason, name]) => ({
    id,
    index: /^\d+$/.test(index) ? Number(index) : null,
    name,
    state,
    reason,
  }));
}

const ENDED = /^(?:BOOT_FAIL|CANCELLED|COMPLETED|DEADLINE|FAILED|NODE_FAIL|OUT_OF_MEMORY|PREEMPTED|TIMEOUT)$/;

export const hasEnded = ({ state }: Queued): boolean => ENDED.test(state);
