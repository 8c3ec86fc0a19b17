import { type Command, Option } from "commander";
import { InputError } from "../core/errors.js";
import { expandHome } from "../core/paths.js";
import type { LaunchStatus } from "../launch/jobs.js";
import type { LaunchRecord } from "../launch/record.js";
import { formatStatus, printLogs } from "./jobs.js";
import { EXIT } from "./options.js";
import { watch } from "./watch.js";

const EXAMPLE = `
Examples:
  mtcli launch --config pipeline.yaml pipeline.task_1.skip=true
  mtcli launch --config pipeline.yaml executor=slurm slurm_config.partition=gpu --dry-run
  mtcli launch --config compress.yaml executor=slurm workers=8 --detach`;

interface Flags {
  config?: string;
  yaml?: string;
  dryRun?: boolean;
  dryrun?: boolean;
  detach?: boolean;
}

export function addLaunch(program: Command): void {
  const command = program
    .command("launch")
    .description("run a pipeline of tasks, or one compression, on this machine, on Slurm or in Docker")
    .argument("[key=value...]", "config keys, which override the file's")
    .option("--config <file>", "a pipeline, or a compress or sweep config")
    .option("--dry-run", "print the scripts, and run nothing")
    .option("--detach", "return once the tasks are started; see mtcli jobs")
    .addHelpText("after", EXAMPLE)
    .action(run);
  // The reference launcher's spellings.
  for (const flags of ["--yaml <file>", "--dryrun", "-y, --yes"]) command.addOption(new Option(flags).hideHelp());
}

/** A task of mtcli's own passes on its status, which tells bad input and a failed gate from other failures. */
function conclude(record: LaunchRecord, status: LaunchStatus): void {
  process.stdout.write(formatStatus(record, status));
  if (status.state === "done") return;
  const task = status.tasks.find(({ state, allow_to_fail }) => state !== "done" && !allow_to_fail);
  if (status.state === "cancelled" || !task) {
    process.stderr.write(`Error: ${record.experiment_id} was cancelled.\n`);
    process.exitCode = EXIT.failed;
    return;
  }
  const advice = `Its log: mtcli jobs logs ${record.experiment_id} --task ${task.name}`;
  if (record.allow_to_fail) {
    process.stderr.write(`Warning: ${task.name} failed, which allow_to_fail permits. ${advice}\n`);
    return;
  }
  process.stderr.write(`Error: ${task.name} failed. ${advice}\n`);
  const isOwn = record.tasks.some(({ name, runs_mtcli }) => name === task.name && runs_mtcli);
  process.exitCode = [EXIT.badInput, EXIT.gateFailed].find((own) => isOwn && own === task.exit_code) ?? EXIT.failed;
}

async function run(overrides: string[], flags: Flags): Promise<void> {
  const given = flags.config ?? flags.yaml;
  const file = given && expandHome(given);
  if (file === undefined && !overrides.some((argument) => argument.includes("=")))
    throw new InputError(`Say what to launch, with --config ${overrides[0] ?? "FILE"}.`);
  const { describeLaunch, launch, readJob } = await import("../launch/launch.js");
  const { cancel, membersOf } = await import("../launch/jobs.js");
  await watch(async (monitor, print) => {
    const job = await readJob(file, overrides, monitor);
    if (job.tasks.length === 0) return print("There is no task to run.\n");
    if (flags.dryRun || flags.dryrun) return void process.stdout.write(await describeLaunch(job, monitor));
    const record = await launch(job, monitor);
    const { experiment_id: id, ssh, folder } = record;
    print(`Launched ${id} in ${ssh ? `${ssh.host}:` : ""}${folder}\n`);
    try {
      monitor.signal?.throwIfAborted();
      if (flags.detach || job.settings.detach) return void process.stdout.write(`${id}\n`);
      const names = membersOf(record).map(({ name }) => name);
      conclude(record, await printLogs(record, names, true, monitor));
    } catch (error) {
      if (monitor.signal?.aborted) await cancel(record);
      else print(`The tasks go on. See mtcli jobs status ${id}\n`);
      throw error;
    }
  }, "Stopped, and no task is left to run. To leave tasks running, launch with --detach.");
}
