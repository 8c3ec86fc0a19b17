/** A launch's state and logs, read from its folder and from Slurm's queue. No process of mtcli's has to be alive. */
import { readFile } from "node:fs/promises";
import { hostname } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { InputError, RunError } from "../core/errors.js";
import { statIfThere } from "../core/files.js";
import { containerName } from "./containers.js";
import { runOn, tryOn } from "./host.js";
import { stopGroup } from "./process-group.js";
import type { LaunchRecord } from "./record.js";
import { START_SCRIPT } from "./scripts.js";
import { indicesOf } from "./settings.js";
import { quote, quoteAll } from "./shell.js";
import { hasEnded, parseQueue, QUEUE_COMMAND, type Queued } from "./slurm.js";

/** Of start.sh, where that runs the tasks itself. */
export const PID_FILE = "pid";
const CANCELLED_FILE = "cancelled";
const GRACE_MS = 10_000;
/** Of one log, at one look. */
const CHUNK_BYTES = 1 << 22;
/** So many looks in a row may fail: a network or a controller is often back soon. */
const MAX_MISSES = 5;

export interface TaskStatus {
  /** With `.INDEX` for a task of an array. */
  name: string;
  state: "pending" | "running" | "done" | "failed" | "cancelled" | "not_run";
  exit_code: number | null;
  slurm_id: string | null;
  /** Why it waits, or what ended it. */
  detail: string | null;
  allow_to_fail: boolean;
}

export interface LaunchStatus {
  experiment_id: string;
  job_name: string;
  state: "running" | "done" | "failed" | "cancelled";
  tasks: TaskStatus[];
}

/** What one look at the host finds. */
interface Sight {
  /** The small files' contents, by name. A log that exists is there too, empty. */
  files: Map<string, string>;
  queue: Queued[];
  /** The process of start.sh, while it runs the tasks. */
  leader?: number;
  /** What is new in each task's log. */
  logs: Map<string, Buffer>;
}

/** The number alone would not do: another process may have it by now. */
async function leaderOf({ executor, folder, launched_on, experiment_id }: LaunchRecord): Promise<number | undefined> {
  if (executor === "slurm") return undefined;
  if (launched_on !== hostname())
    throw new InputError(`The tasks of ${experiment_id} are processes on ${launched_on}. Run this there.`);
  const pid = Number(await readFile(join(folder, PID_FILE), "utf8").catch(() => ""));
  if (!Number.isInteger(pid) || pid <= 1) return undefined;
  const command = (await statIfThere("/proc/self/cmdline"))
    ? await readFile(`/proc/${pid}/cmdline`, "utf8").catch(() => "")
    : (await tryOn(null, `ps -ww -o args= -p ${pid}`)).stdout;
  return command.includes(join(folder, START_SCRIPT)) ? pid : undefined;
}

/** Who is alive is asked first, so that the files hold the result of all that had ended. `seen` asks for logs. */
async function look(record: LaunchRecord, seen: ReadonlyMap<string, number> = new Map()): Promise<Sight> {
  const leader = await leaderOf(record);
  const script = [
    `cd ${quote(record.folder)}; shopt -s nullglob`,
    ...(record.executor === "slurm" ? [QUEUE_COMMAND] : []),
    `for name in *.id *.exit ${CANCELLED_FILE}; do`,
    '  if read -r text 2> /dev/null < "$name"; then echo "file $name $text"; fi',
    "done",
    'for name in *.log; do echo "file $name "; done',
    "more() {",
    '  [ -e "$1.log" ] && [ $(wc -c < "$1.log") -gt $2 ] || return 0',
    `  echo "log $1 $(tail -c +$(($2 + 1)) "$1.log" | head -c ${CHUNK_BYTES} | base64 | tr -d '\\n')"`,
    "}",
    ...[...seen].map(([name, bytes]) => `more ${quote(name)} ${bytes}`),
  ];
  const output = await runOn(record.ssh, `read the state of ${record.experiment_id}`, script.join("\n"));
  const lines = (kind: string): [string, string][] =>
    output.split("\n").flatMap((line) => {
      const [first, name, value] = line.split(" ");
      return first === kind ? [[name, value]] : [];
    });
  const files = new Map(lines("file"));
  return {
    files,
    leader,
    // By name too, as a cluster that was set up anew gives out the same numbers again.
    queue: parseQueue(output).filter(({ id, name }) => files.get(`${name}.id`) === id),
    logs: new Map(lines("log").map(([name, text]) => [name, Buffer.from(text, "base64")])),
  };
}

type Member = LaunchRecord["tasks"][number] & { task: string; index: number | null };

/** The tasks, with those of an array one by one. */
export function membersOf({ tasks }: LaunchRecord): Member[] {
  return tasks.flatMap((own): Member[] =>
    own.array
      ? indicesOf(own.array).map((index) => ({ ...own, name: `${own.name}.${index}`, task: own.name, index }))
      : [{ ...own, task: own.name, index: null }],
  );
}

function taskStatus({ name, task, index, allow_to_fail }: Member, { files, queue, leader }: Sight): TaskStatus {
  const id = files.get(`${task}.id`);
  const queued = queue.find((job) => job.name === task && job.index === index);
  const [started, exit] = [files.has(`${name}.log`), files.get(`${name}.exit`)];
  const status = (state: TaskStatus["state"], detail: string | null = null): TaskStatus => ({
    name,
    state,
    exit_code: exit === undefined || state === "pending" || state === "running" ? null : Number(exit),
    slurm_id: id ? `${id}${index === null ? "" : `_${index}`}` : null,
    detail,
    allow_to_fail,
  });
  if (queued && !hasEnded(queued))
    return queued.state === "PENDING"
      ? status("pending", queued.reason === "None" ? null : queued.reason)
      : status("running");
  if (leader && exit === undefined) return status(started ? "running" : "pending");
  // A network disk may show the file later than Slurm shows the end.
  if (queued ? queued.state === "COMPLETED" : exit === "0") return status("done");
  if (queued?.state !== "FAILED" && files.has(CANCELLED_FILE) && !files.get(CANCELLED_FILE)?.split(",").includes(name))
    return status("cancelled");
  if (!started)
    return queued?.state === "FAILED" ? status("failed", "no log: does the node see job_dir?") : status("not_run");
  if (queued?.state === "CANCELLED") return status("cancelled");
  if (queued && queued.state !== "FAILED") return status("failed", queued.state);
  return status("failed", exit === undefined ? "killed" : null);
}

const isLive = ({ state }: TaskStatus): boolean => state === "pending" || state === "running";

function statusFrom(record: LaunchRecord, sight: Sight): LaunchStatus {
  const tasks = membersOf(record).map((member) => taskStatus(member, sight));
  const unmet = tasks.find(({ state, allow_to_fail }) => state !== "done" && !allow_to_fail);
  const stopped = unmet?.state === "cancelled" || (!unmet && sight.files.has(CANCELLED_FILE));
  const state = tasks.some(isLive) ? "running" : stopped ? "cancelled" : unmet ? "failed" : "done";
  return { experiment_id: record.experiment_id, job_name: record.job_name, state, tasks };
}

export async function statusOf(record: LaunchRecord): Promise<LaunchStatus> {
  return statusFrom(record, await look(record));
}

export interface Reading {
  /** The tasks whose logs are read. */
  names: readonly string[];
  /** Whether to go on until the launch has ended. */
  follow: boolean;
  onLog(name: string, bytes: Buffer): void;
  onStatus?(status: LaunchStatus): void;
  signal?: AbortSignal;
}

/** Gives the state at the last look. */
export async function readLogs(record: LaunchRecord, reading: Reading): Promise<LaunchStatus> {
  const seen = new Map(reading.names.map((name) => [name, 0]));
  const start = performance.now();
  for (let misses = 0; ; ) {
    const sight = await look(record, seen).catch((error) => {
      if (!(reading.follow && error instanceof RunError && ++misses < MAX_MISSES)) throw error;
    });
    if (sight) {
      misses = 0;
      for (const [name, bytes] of sight.logs) {
        seen.set(name, (seen.get(name) ?? 0) + bytes.length);
        reading.onLog(name, bytes);
      }
      if ([...sight.logs.values()].some(({ length }) => length === CHUNK_BYTES)) continue;
      const status = statusFrom(record, sight);
      reading.onStatus?.(status);
      if (!reading.follow || status.state !== "running") return status;
    }
    // Less often as time goes by: a cluster's controller has many users.
    const [least, most] = record.executor === "slurm" ? [1000, 30_000] : [100, 1000];
    const pause = Math.min(most, Math.max(least, (performance.now() - start) / 20));
    await sleep(pause, undefined, { signal: reading.signal }).catch(() => reading.signal?.throwIfAborted());
  }
}

/** Stops what runs and drops what waits. False if nothing was left. */
export async function cancel(record: LaunchRecord): Promise<boolean> {
  const sight = await look(record);
  const { tasks } = statusFrom(record, sight);
  if (!tasks.some(isLive)) return false;
  // The file lists the tasks that had ended by themselves.
  const ended = tasks.flatMap((task) => (isLive(task) ? [] : task.name)).join(",");
  // The last first, or the end of one would start the next.
  const ids = new Set(tasks.filter(isLive).flatMap(({ slurm_id }) => slurm_id?.split("_")[0] ?? []));
  const script = [
    `echo ${quote(ended)} > ${quote(join(record.folder, CANCELLED_FILE))}`,
    ...[...ids].reverse().map((id) => `scancel --quiet ${quote(id)}`),
  ];
  await runOn(record.ssh, `cancel ${record.experiment_id}`, script.join("\n"));
  if (sight.leader) await stopGroup(sight.leader, GRACE_MS);
  if (record.executor !== "docker") return true;
  // A container is the daemon's child, and outlives a client that had to be killed.
  const names = tasks.filter(isLive).map(({ name }) => containerName(record.experiment_id, name));
  await tryOn(null, `docker kill ${quoteAll(names)}`);
  return true;
}
