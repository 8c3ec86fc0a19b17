import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, beforeEach, describe, expect, test, vi } from "vitest";
import { compress, sweep } from "../../src/index.js";
import {
  expectNoTraces,
  expectRecorded,
  forgetClusters,
  isGone,
  pidIn,
  RECORDER,
  recordingPipeline,
  TOKEN,
} from "../support/launches.js";
import { runCliAsync } from "../support/processes.js";
import { digestsOf, prepareRun, readJson } from "../support/runs.js";
import { scratchFolders } from "../support/scratch.js";
import { hasCluster, slurm, startCluster } from "./cluster.js";

const scratch = scratchFolders();

describe.skipIf(!process.env.CI && !hasCluster)("a real Slurm", () => {
  let cluster: Awaited<ReturnType<typeof startCluster>>;
  const jobDir = join(scratch(), "it's 100%j $(touch ran)");
  const overSsh = () => ({ ...cluster.ssh, job_dir: jobDir });
  beforeAll(async () => {
    forgetClusters();
    Object.assign(process.env, { HF_TOKEN: TOKEN, MTCLI_THREADS: "1" });
    cluster = await startCluster(scratch());
  });
  afterAll(() => cluster?.stop());
  beforeEach(() => process.chdir(scratch()));

  function launch(config: object, ...args: string[]) {
    const path = join(scratch(), "job.json");
    writeFileSync(path, JSON.stringify({ executor: "slurm", ...config }));
    return runCliAsync(["launch", "--config", path, ...args]);
  }

  async function detach(config: object): Promise<string> {
    const { status, stdout, stderr } = await launch(config, "--detach");
    expect(status, stderr).toBe(0);
    return stdout.trim();
  }

  const statusOf = async (id: string) => JSON.parse((await runCliAsync(["jobs", "status", id, "--json"])).stdout);
  const statesOf = async (id: string) => (await statusOf(id)).tasks.map(({ state }: { state: string }) => state);
  const shell = (text: string) => ({ command: ["bash", "-c", text] });

  test("runs three tasks over ssh, with the code copied, values as typed, and the token in no file", async () => {
    const record = join(scratch(), "record");
    mkdirSync("scripts");
    writeFileSync("scripts/record.sh", ". scripts/neighbour.sh");
    writeFileSync("scripts/neighbour.sh", RECORDER);
    const pipeline = {
      ...recordingPipeline(record),
      task_1: {
        ...shell('echo "$SLURM_PROCID $SLURM_JOB_ACCOUNT" > "$MTCLI_SCRATCH/rank$SLURM_PROCID"'),
        slurm_config: { ntasks_per_node: 2, account: "team", partition: "batch", time: "00:05:00" },
      },
      task_2: shell('cat "$MTCLI_SCRATCH"/rank*; mtcli --version; tail -1 "$(command -v mtcli)"'),
    };
    const { status, stdout, stderr } = await launch({ ...overSsh(), pipeline });
    expect(status, stdout + stderr).toBe(0);
    expect(stdout).toMatch(/^\[job_2\] 0 team\n\[job_2\] 1 team\n\[job_2\] \d+\.\d+\.\d+\n.*\/mtcli-\w+\/.*main\.js/);
    expect(stdout + stderr).not.toMatch(/s3cret|Welcome/);
    expectRecorded(record);
    for (const folder of [".", join(jobDir, "cicd")]) await expectNoTraces(folder);
    expect(slurm("scontrol", "show", "jobs")).not.toContain("s3cret");
  });

  test("stops the tasks after one that fails, also past one that may fail", async () => {
    const tolerant = { ...shell("exit 9"), allow_to_fail: true };
    const pipeline = {
      task_0: tolerant,
      task_1: shell("echo why; exit 4"),
      task_2: tolerant,
      task_3: { command: "touch ran" },
    };
    const { status, stdout } = await launch({ pipeline });
    expect(status).toBe(1);
    expect(stdout).toMatch(
      /\[job_1\] why\n[\s\S]*failed \(exit 9, allowed\).*\n.*failed \(exit 4\).*\n.*not run.*\n.*not run/,
    );
    expect([existsSync("ran"), slurm("squeue", "--noheader")]).toEqual([false, ""]);

    // As after some minutes, when Slurm has forgotten the jobs.
    writeFileSync("squeue", "#!/bin/sh\n", { mode: 0o755 });
    vi.stubEnv("PATH", `${process.cwd()}:${process.env.PATH}`);
    const states = await statesOf(readdirSync("experiments/cicd")[0]).finally(vi.unstubAllEnvs);
    expect(states).toEqual(["failed", "failed", "not_run", "not_run"]);
  });

  test("runs no task if it refuses the last", async () => {
    const task_1 = { command: "true", slurm_config: { partition: "missing" } };
    const { status, stderr } = await launch({ pipeline: { task_0: { command: "touch ran" }, task_1 } });
    expect([status, stderr]).toEqual([2, expect.stringMatching(/Slurm refused a job.*invalid partition/i)]);
    expect([existsSync("ran"), slurm("squeue", "--noheader"), readdirSync("experiments/cicd")]).toEqual([
      false,
      "",
      [],
    ]);
  });

  test("cancels over ssh, after the launching process has ended", async () => {
    const [pid, ran] = ["pid", "ran"].map((name) => join(process.cwd(), name));
    const task_0 = { ...shell(`echo started; echo $$ > ${pid}; exec sleep 600`), allow_to_fail: true };
    const id = await detach({ ...overSsh(), pipeline: { task_0, task_1: { command: ["touch", ran] } } });
    const child = await pidIn(pid);
    expect(await statesOf(id)).toEqual(["running", "pending"]);
    expect((await runCliAsync(["jobs", "cancel", id])).status).toBe(0);
    expect((await runCliAsync(["jobs", "logs", id, "--follow"])).stdout).toContain("[job_0] started\n");
    expect(await statesOf(id)).toEqual(["cancelled", "cancelled"]);
    expect([isGone(child), existsSync(ran)]).toEqual([true, false]);
  });

  test("gives the bytes of one process for puzzletron as an array, with one task killed and one requeued", async () => {
    const run = await prepareRun(scratch(), { config: { num_hidden_layers: 6 } });
    const puzzletron = {
      constraints: { num_params: "80%" },
      scoring: "exact",
      ffn_sizes: [32],
      scoring_tokens: 128,
      num_solutions: 1,
    };
    const config = {
      ...run,
      data: { ...run.data, samples: 8 },
      modes: ["puzzletron"],
      puzzletron,
      export: ["hf", "onnx"],
    };
    // A first attempt at a share but the last stops itself after one block, so that the test cannot come too late.
    const pause = join(scratch(), "pause.cjs");
    writeFileSync(
      pause,
      `const { SLURM_ARRAY_TASK_ID: share, SLURM_RESTART_COUNT: again } = process.env;
      const write = process.stderr.write.bind(process.stderr);
      process.stderr.write = (text) => {
        write(text);
        if (share < 2 && !again && text.includes("Scoring candidates: 1/2")) {
          require("node:fs").writeFileSync("${process.cwd()}/pid" + share, String(process.pid));
          Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);
        }
      };`,
    );
    const id = await detach({
      ...config,
      ...overSsh(),
      workers: 3,
      environment: { NODE_OPTIONS: `--require ${pause}` },
    });
    const [killed, requeued] = [await pidIn("pid0"), await pidIn("pid1")];
    await expect(compress(config)).rejects.toThrow("Another run");
    process.kill(killed, "SIGKILL");
    slurm("scontrol", "requeue", (await statusOf(id)).tasks[2].slurm_id);
    if (!isGone(requeued)) process.kill(requeued, "SIGKILL");
    const alone = await compress({ ...config, output: scratch() });

    const { stdout } = await runCliAsync(["jobs", "logs", id, "--follow"]);
    expect(await statusOf(id), stdout).toMatchObject({ state: "done" });
    expect(await statesOf(id)).toEqual(["done", "failed", "done", "done", "done"]);
    const progressOf = (task: string) =>
      [...stdout.matchAll(new RegExp(`${task}\\] Scoring candidates: (\\d/\\d)`, "g"))].map((match) => match[1]);
    expect(["puzzletron.0", "puzzletron.1", "puzzletron.2", "gather"].map(progressOf)).toEqual([
      ["0/2", "1/2"],
      ["0/2", "1/2", "1/2", "2/2"],
      ["0/2", "1/2", "2/2"],
      ["5/6", "6/6"],
    ]);
    for (const [format, { path }] of Object.entries(alone.exports))
      expect(digestsOf(join(config.output, format))).toEqual(digestsOf(path));
    expect(readJson(config.output, "report.json").modes[0].details).toEqual(alone.modes[0].details);
  });

  test("gives the bytes of one process for a sweep as an array", async () => {
    const run = await prepareRun(scratch());
    const config = {
      ...run,
      fidelity: { max_new_tokens: 2 },
      sweep: { grid: { "quantize.scheme": ["w4a16", "w8a16"] } },
    };
    const { status, stdout, stderr } = await launch(config);
    expect(status, stdout + stderr).toBe(0);
    expect(stdout).toMatch(/\[job_points\.1\] Quantizing: 2\/2/);
    expect(stdout).not.toMatch(/\[job_gather\] (?:Quantizing: \d|Writing|Checking fidelity)/);
    const { output, points } = await sweep({ ...config, output: scratch() });
    for (const { folder } of points)
      expect(digestsOf(join(run.output, folder, "hf"))).toEqual(digestsOf(join(output, folder, "hf")));
    expect(readFileSync(join(run.output, "sweep.csv"), "utf8")).toBe(readFileSync(join(output, "sweep.csv"), "utf8"));
  });
});
