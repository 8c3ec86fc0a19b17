import { StringDecoder } from "node:string_decoder";
import type { Command } from "commander";
import { InputError } from "../core/errors.js";
import { formatJson } from "../core/json.js";
import { type Monitor, note } from "../core/monitor.js";
import { expandHome } from "../core/paths.js";
import { formatList } from "../core/units.js";
import type { LaunchStatus, TaskStatus } from "../launch/jobs.js";
import type { LaunchRecord } from "../launch/record.js";
import { table } from "../report/terminal.js";
import { watch } from "./watch.js";

const LAUNCH_HELP = "the id that mtcli launch printed, or the folder of its metadata.json";

export function addJobs(program: Command): void {
  const jobs = program.command("jobs").description("see or cancel what mtcli launch started");
  jobs
    .command("status")
    .description("show the state of each task")
    .argument("[launch]", `${LAUNCH_HELP} (default: the latest)`)
    .option("--json", "print JSON")
    .action(status);
  jobs
    .command("logs")
    .description("print what the tasks have written")
    .argument("[launch]", `${LAUNCH_HELP} (default: the latest)`)
    .option("--task <name>", "only this task, or the tasks of this array")
    .option("-f, --follow", "go on until the launch has ended")
    .action(logs);
  jobs
    .command("cancel")
    .description("stop the tasks that run, and drop those that wait")
    .argument("<launch>", LAUNCH_HELP)
    .action(stop);
}

async function open(launch: string | undefined): Promise<LaunchRecord> {
  return (await import("../launch/record.js")).findRecord(launch && expandHome(launch));
}

function describe({ state, exit_code, detail, allow_to_fail }: TaskStatus): string {
  const failed = state === "failed";
  const remarks = [detail, failed && exit_code !== null && `exit ${exit_code}`, failed && allow_to_fail && "allowed"];
  const text = remarks.filter(Boolean).join(", ");
  return state.replace("_", " ") + (text && ` (${text})`);
}

export function formatStatus({ executor, ssh }: LaunchRecord, status: LaunchStatus): string {
  const rows = status.tasks.map((task) => [task.name, describe(task), task.slurm_id ? `job ${task.slurm_id}` : ""]);
  const where = ssh ? `${executor} on ${ssh.host}` : executor;
  return `${status.experiment_id} (${status.job_name}, ${where}): ${status.state}\n${table(rows, "  ")}\n`;
}

/** One log is printed as it is. Of several, each line starts with its task's name. */
export async function printLogs(
  record: LaunchRecord,
  names: readonly string[],
  follow: boolean,
  monitor: Monitor,
): Promise<LaunchStatus> {
  const { readLogs } = await import("../launch/jobs.js");
  const tails = new Map(names.map((name) => [name, { decoder: new StringDecoder(), text: "", state: "" }]));
  const print = (name: string, bytes: Buffer | null): void => {
    const tail = tails.get(name);
    if (!tail) return;
    const lines = (tail.text + (bytes ? tail.decoder.write(bytes) : tail.text && "\n")).split("\n");
    tail.text = lines.pop() ?? "";
    process.stdout.write(lines.map((line) => `[${name}] ${line}\n`).join(""));
  };
  const onStatus = ({ tasks }: LaunchStatus): void => {
    for (const task of tasks) {
      const tail = tails.get(task.name);
      if (!tail || tail.state === task.state) continue;
      tail.state = task.state;
      if (!follow || task.state !== "running") print(task.name, null);
      if (follow && task.state !== "pending") note(monitor, `${task.name}: ${describe(task)}`);
    }
  };
  const onLog = names.length === 1 ? (_: string, bytes: Buffer) => process.stdout.write(bytes) : print;
  return readLogs(record, { names, follow, onLog, onStatus, signal: monitor.signal });
}

async function status(launch: string | undefined, { json }: { json?: boolean }): Promise<void> {
  const record = await open(launch);
  const found = await (await import("../launch/jobs.js")).statusOf(record);
  process.stdout.write(json ? formatJson(found) : formatStatus(record, found));
}

async function logs(launch: string | undefined, { task, follow }: { task?: string; follow?: boolean }): Promise<void> {
  const record = await open(launch);
  const members = (await import("../launch/jobs.js")).membersOf(record);
  const names = members.flatMap((own) => ([undefined, own.name, own.task].includes(task) ? own.name : []));
  if (names.length === 0) {
    const known = record.tasks.map(({ name }) => name);
    throw new InputError(`${record.experiment_id} has no task ${task}. Its tasks are ${formatList(known, 10)}.`);
  }
  await watch((monitor) => printLogs(record, names, follow ?? false, monitor), "Stopped. The tasks go on.");
}

async function stop(launch: string): Promise<void> {
  const record = await open(launch);
  const stopped = await (await import("../launch/jobs.js")).cancel(record);
  process.stdout.write(`${record.experiment_id} ${stopped ? "is cancelled" : "had ended already"}.\n`);
}
