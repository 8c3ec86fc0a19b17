/** Tasks that really run: on this machine, and through a stand-in for Docker. */
import { existsSync, mkdirSync, readdirSync, readFileSync, realpathSync, writeFileSync } from "node:fs";
import { delimiter, join } from "node:path";
import { afterEach, beforeEach, describe, expect, test, vi } from "vitest";
import { cancel, readLogs, statusOf } from "../../../src/launch/jobs.js";
import { launch, readJob } from "../../../src/launch/launch.js";
import { findRecord, type LaunchRecord } from "../../../src/launch/record.js";
import {
  expectNoTraces,
  expectRecorded,
  forgetClusters,
  isGone,
  pidIn,
  RECORDER,
  recordingPipeline,
  TOKEN,
  until,
} from "../../support/launches.js";
import { runCli } from "../../support/processes.js";
import { scratchFolders } from "../../support/scratch.js";

const scratch = scratchFolders();
forgetClusters();

/** Saves its arguments, and runs the last with only the variables that --env names. It comes first on the PATH. */
const standIn = scratch();
const DOCKER = `#!/usr/bin/env bash
printf '%s\\0' "$@" > ${standIn}/$1.args
[ "$1" = run ] || exit 0
passed=()
for word; do case $word in --env=*) name=\${word#--env=}; passed+=("$name=\${!name}");; esac; done
exec env -i PATH="$PATH" "\${passed[@]}" bash "\${!#}"
`;
writeFileSync(join(standIn, "docker"), DOCKER, { mode: 0o755 });
process.env.PATH = standIn + delimiter + process.env.PATH;

beforeEach(() => {
  const folder = join(realpathSync(scratch()), "a 'b' $(touch ran)");
  mkdirSync(join(folder, "scripts"), { recursive: true });
  writeFileSync(join(folder, "scripts", "record.sh"), RECORDER);
  process.chdir(folder);
});
afterEach(() => void vi.unstubAllEnvs());

function save(config: object): string {
  const path = join(scratch(), "job.json");
  writeFileSync(path, JSON.stringify(config));
  return path;
}

const start = async (config: object) => launch(await readJob(save(config), [], {}), {});
const shell = (text: string) => ({ command: ["bash", "-c", text] });

async function statesAtEnd(record: LaunchRecord) {
  const { state, tasks } = await readLogs(record, { names: [], follow: true, onLog() {} });
  return [state, ...tasks.map((task) => task.state)];
}

test.each(["local", "docker"])("values reach a %s task as typed, and tokens reach no file", async (executor) => {
  vi.stubEnv("HF_TOKEN", TOKEN);
  const record = join(scratch(), "record");
  const launched = await start({ executor, slurm_config: { container: "image" }, pipeline: recordingPipeline(record) });
  expect(await statesAtEnd(launched)).toEqual(["done", "done"]);
  expectRecorded(record);
  await expectNoTraces(".");
});

test("tasks share a folder, go on after one that may fail, and stop after one that may not", () => {
  const pipeline = {
    note: "for CI",
    task_0: shell('printf "a\\nb" > "$MTCLI_SCRATCH/text"'),
    task_1: { ...shell("exit 9"), allow_to_fail: true },
    task_2: { command: "cat $MTCLI_SCRATCH/text missing" },
    task_3: { command: "touch ran" },
  };
  const { status, stdout, stderr } = runCli(["launch", "--config", save({ pipeline })]);
  expect(status).toBe(1);
  expect(stdout).toMatch(
    /^\[job_2\] a\n\[job_2\] bcat: missing.*\n.*: failed\n.*done\n.*failed \(exit 9, allowed\)\n.*failed \(exit 1\)\n.*not run\n$/,
  );
  const [id] = readdirSync("experiments/cicd");
  expect(stderr).toContain(`Error: job_2 failed. Its log: mtcli jobs logs ${id} --task job_2`);
  expect(runCli(["jobs", "logs", id, "--task", "job_2"]).stdout).toMatch(/^a\nbcat: missing/);
  const metadata = { experiment_id: id, job_name: "job", allow_to_fail: false, note: "for CI" };
  expect(JSON.parse(readFileSync(`experiments/cicd/${id}/metadata.json`, "utf8"))).toMatchObject(metadata);
  expect(existsSync("ran")).toBe(false);
});

test("a pipeline that may fail ends with 0, and a task of mtcli's passes on its status", () => {
  const config = save({ pipeline: { task_0: { command: "mtcli no-such-command" } } });
  expect(runCli(["launch", "--config", config]).status).toBe(2);
  const allowed = runCli([
    "launch",
    "--yaml",
    config,
    "--yes",
    "pipeline.allow_to_fail=true",
    "pipeline.task_0.command=false",
  ]);
  expect(allowed).toMatchObject({ status: 0, stderr: expect.stringContaining("Warning: job_0 failed") });
});

test("a detached launch is seen and cancelled by other processes, with its children", async () => {
  const waits = { ...shell("sleep 100 & echo $! > child; wait"), allow_to_fail: true };
  const config = save({
    pipeline: { task_0: { ...shell("exit 1"), allow_to_fail: true }, task_1: waits, task_2: { command: "touch ran" } },
  });
  const id = runCli(["launch", "--config", config, "--detach"]).stdout.trim();
  const child = await pidIn("child");
  expect(JSON.parse(runCli(["jobs", "status", "--json"]).stdout)).toMatchObject({
    experiment_id: id,
    tasks: [{ state: "failed" }, { state: "running" }, { state: "pending" }],
  });
  const record = await findRecord(join("experiments/cicd", id));
  expect(await cancel(record)).toBe(true);
  expect(await statusOf(record)).toMatchObject({
    state: "cancelled",
    tasks: [{ state: "failed" }, { state: "cancelled" }, { state: "cancelled" }],
  });
  expect([isGone(child), existsSync("ran")]).toEqual([true, false]);
});

test("tasks that were killed count as failed, and a process that now has their number is left alone", async () => {
  const record = await start({
    pipeline: { task_0: shell("echo $$ > child; exec sleep 100"), task_1: { command: "a" } },
  });
  await pidIn("child");
  const leader = await pidIn(join(record.folder, "pid"));
  process.kill(-leader, "SIGKILL");
  await until(() => isGone(leader));
  writeFileSync(join(record.folder, "pid"), String(process.pid));
  expect((await statusOf(record)).tasks).toMatchObject([{ state: "failed", detail: "killed" }, { state: "not_run" }]);
  expect(await cancel(record)).toBe(false);
});

test("launches in one second get different ids, and a refused one leaves nothing", async () => {
  await expect(start({ pipeline: { task_0: { script: "missing.sh" } } })).rejects.toThrow("missing.sh does not exist");
  expect(existsSync("experiments")).toBe(false);
  const config = { job_dir: scratch(), pipeline: { task_0: { command: "true" } } };
  const records = await Promise.all([start(config), start(config)]);
  expect(new Set(records.map(({ folder }) => folder)).size).toBe(2);
  for (const record of records) expect(await statesAtEnd(record)).toEqual(["done", "done"]);
});

describe("docker", () => {
  const argumentsOf = (command: string) =>
    readFileSync(join(standIn, `${command}.args`), "utf8")
      .split("\0")
      .slice(0, -1);

  test("gets the options of docker run's reference", async () => {
    vi.stubEnv("HF_TOKEN", TOKEN);
    const hf_local = scratch();
    const slurm_config = {
      container: "org/image:1",
      gpus_per_node: 2,
      container_mounts: ["/data:/data:ro"],
      docker_args: ["--network=none"],
    };
    const record = await start({ hf_local, slurm_config, pipeline: { task_0: { command: "true" } } });
    await statesAtEnd(record);
    const [here, { folder, experiment_id }] = [process.cwd(), record];
    expect(argumentsOf("run")).toEqual([
      ...["run", "--rm", "--init", `--name=${experiment_id}-job_0`, "--ipc=host"],
      ...[`--user=${process.getuid?.()}:${process.getgid?.()}`, "--runtime=nvidia", "--gpus=all", "--env=HF_TOKEN"],
      `--volume=${folder}/scratch:/scratchspace`,
      `--volume=${here}/experiments/cicd:/cicd`,
      `--volume=${hf_local}:/hf-local`,
      `--volume=${here}:${here}`,
      expect.stringMatching(/^--volume=(.*):\1:ro$/),
      "--volume=/data:/data:ro",
      ...[`--workdir=${here}`, "--entrypoint=bash", "--network=none", "org/image:1", `${folder}/job_0.task.sh`],
    ]);
  });

  test("is told to kill the container of a cancelled task", async () => {
    const pipeline = { task_0: shell("echo $$ > child; exec sleep 100") };
    const record = await start({ executor: "docker", slurm_config: { container: "image" }, pipeline });
    await pidIn("child");
    await cancel(record);
    expect(argumentsOf("kill")).toEqual(["kill", `${record.experiment_id}-job_0`]);
  });
});
