/** Reading configs and writing scripts. Nothing here starts a task. */
import { execFileSync } from "node:child_process";
import { readdirSync, writeFileSync } from "node:fs";
import fc from "fast-check";
import { afterEach, beforeEach, describe, expect, onTestFinished, test, vi } from "vitest";
import { InputError } from "../../../src/core/errors.js";
import type { ProgressEvent } from "../../../src/core/monitor.js";
import { describeLaunch, readJob } from "../../../src/launch/launch.js";
import { stopGroup } from "../../../src/launch/process-group.js";
import { indicesOf } from "../../../src/launch/settings.js";
import { formatWord, quoteAll, splitWords } from "../../../src/launch/shell.js";
import { failureOf } from "../../support/failure.js";
import { AWKWARD, forgetClusters } from "../../support/launches.js";
import { scratchFolders } from "../../support/scratch.js";

const scratch = scratchFolders();
forgetClusters();
beforeEach(() => process.chdir(scratch()));
afterEach(() => void vi.unstubAllEnvs());

async function dryRun(config: string | object, ...overrides: string[]) {
  writeFileSync("job.yaml", typeof config === "string" ? config : JSON.stringify(config));
  const messages: string[] = [];
  const monitor = { onProgress: (event: ProgressEvent) => void ("message" in event && messages.push(event.message)) };
  const job = await readJob("job.yaml", overrides, monitor);
  const text = job.tasks.length > 0 ? await describeLaunch(job, monitor) : "";
  const file = (name: string) => text.split(`/${name} <==\n`)[1].split("\n==> ")[0];
  return { job, text, file, messages, sbatch: text.split("\n").filter((line) => line.includes("$(sbatch")) };
}

describe("words", () => {
  const wordsInBash = (text: string) =>
    execFileSync("bash", ["-s"], { input: `X='a b'; printf '%s\\0' ${text}`, encoding: "utf8" })
      .split("\0")
      .slice(0, -1);

  test("come out of bash as they went in", () => {
    const unit = fc.constantFrom(..." \t\n'\"\\$`(){}*?~#!;&|<>=%aé");
    const words = [...AWKWARD, ...fc.sample(fc.string({ unit }), { numRuns: 500, seed: 1 })];
    expect(wordsInBash(quoteAll(words))).toEqual(words);
    expect(splitWords(quoteAll(words), "key").map((word) => word.join(""))).toEqual(words);
  });

  test("are split as bash splits them, but only variables are expanded", () => {
    // biome-ignore lint/suspicious/noTemplateCurlyInString: bash
    const text = `--a 1  'b c'"d\\"\\e" f\\ g "" '$X' "$X/${"${X}"}y" \\$X h\\\ni`;
    expect(wordsInBash(splitWords(text, "key").map(formatWord).join(" "))).toEqual(wordsInBash(text));
    expect(wordsInBash(splitWords('"$(id)" `id` * $X', "key").map(formatWord).join(" "))).toEqual([
      "$(id)",
      "`id`",
      "*",
      "a b",
    ]);
  });
});

test("an array's indices follow Slurm's syntax", () => {
  expect(indicesOf("0-2,7,10-16:3%2")).toEqual([0, 1, 2, 7, 10, 13, 16]);
});

const REFERENCE = `
job_name: Tiny-1.5B_ptq
pipeline:
  allow_to_fail: false
  note:
  global_vars: {hf_model: /hf-local/org/tiny, hf_data: null}
  task_configs: [more.yaml]
  task_0:
    script: common/ptq/run.sh
    args:
      - --model <<global_vars.hf_model>>
      - --
      - --data <<global_vars.hf_data>> --part \${SLURM_ARRAY_TASK_ID}
    environment:
      - TP: 4
      - EMPTY:
      - HF_HOME: <<global_vars.hf_model>>/cache
    slurm_config: {_factory_: slurm_factory, ntasks_per_node: 4, gpus_per_node: 4, array: 0-3, container: org/image:1}
  task_1: {script: common/skipped.sh, skip: true}
`;

describe("the reference launcher's YAML", () => {
  beforeEach(() => {
    writeFileSync("more.yaml", "script: common/last.sh\nslurm_config: {_factory_: slurm_factory, container: other}");
    const values = { HOST: "login.invalid", ACCOUNT: "team", JOB_DIR: "/lustre/me", HF_LOCAL: "/lustre/models" };
    for (const [name, value] of Object.entries(values)) vi.stubEnv(`SLURM_${name}`, value);
  });

  test("gives sbatch and srun its settings, and a dry run writes nothing", async () => {
    const overrides = [
      "executor=slurm",
      "user=me",
      "pipeline.task_0.slurm_config.nodes=2",
      "pipeline.task_0.environment.TP=8",
    ];
    const { text, file, sbatch, messages } = await dryRun(REFERENCE, ...overrides);
    expect(sbatch).toHaveLength(2);
    expect(sbatch[0]).toContain(
      "--account=team --partition=batch --time=04:00:00 --mem=0 --nodes=2 --array=0-3 --ntasks-per-node=4 --gpus-per-node=4 --no-requeue",
    );
    expect(sbatch[1]).toMatch(/--dependency="afterok:\$job0" .*--job-name=Tiny-1.5B_ptq_2 .*--gpus-per-node=1/);
    expect(file("Tiny-1.5B_ptq_0.job.sh")).toMatch(
      /srun --container-image=org\/image:1 --container-mounts=\/lustre\/me\/cicd\/cicd_\d+\/scratch:\/scratchspace,\/lustre\/me\/cicd:\/cicd,\/lustre\/models:\/hf-local,.* --no-container-mount-home bash /,
    );
    const task = file("Tiny-1.5B_ptq_0.task.sh");
    expect(task).toMatch(
      /HF_HOME=\/cicd\/hf-cache\n[\s\S]*TP=8\nexport EMPTY=''\nexport HF_HOME=\/hf-local\/org\/tiny\/cache\n/,
    );
    expect(task).toContain(
      `run.sh --model /hf-local/org/tiny -- --data '<<global_vars.hf_data>>' --part "\${SLURM_ARRAY_TASK_ID}"\n`,
    );
    expect(text).toMatch(/Through: ssh -l me .* -- login.invalid [\s\S]*Copied: common, /);
    expect(messages.join("\n")).toMatch(/ptq_1 is skipped[\s\S]*hf_data>> is not in[\s\S]*run.sh does not exist/);
    expect(readdirSync(".").sort()).toEqual(["job.yaml", "more.yaml"]);
  });

  test("runs here unless told otherwise, and in Docker with hf_local", async () => {
    const here = await dryRun(REFERENCE);
    expect(here.text).not.toMatch(/sbatch|srun|docker|ssh/);
    expect(here.messages).toContainEqual(expect.stringContaining("add executor=slurm"));
    expect((await dryRun(REFERENCE, "hf_local=/models")).text).toMatch(/docker run .*--volume=\/models:\/hf-local/);
  });

  test("is skipped as a whole by skip or test_level, and may come unwrapped", async () => {
    const count = async (...overrides: string[]) => (await dryRun(REFERENCE, ...overrides)).job.tasks.length;
    expect([await count("pipeline.skip=true"), await count("pipeline.test_level=1")]).toEqual([0, 0]);
    expect(await count("pipeline.test_level=1", "test_level=1")).toBe(2);
    writeFileSync("bare.yaml", "task_10: {command: b}\ntask_2: {command: a}");
    const { tasks } = await readJob(undefined, ["pipeline=@bare.yaml", "job_name=j"], {});
    expect(tasks.map(({ name, words }) => `${name} ${words}`)).toEqual(["j_0 a", "j_1 b"]);
  });
});

test("a task after one that may fail still needs the last that may not", async () => {
  const [strict, tolerant] = [{ command: "a" }, { command: "a", allow_to_fail: true }];
  const pipeline = { task_0: tolerant, task_1: strict, task_2: tolerant, task_3: strict, task_4: strict };
  const { sbatch } = await dryRun({ executor: "slurm", pipeline });
  expect(sbatch.map((line) => /--hold|(?<=dependency=")[^"]*/.exec(line)?.[0])).toEqual([
    "--hold",
    "afterany:$job0",
    "afterok:$job1",
    "afterok:$job1,afterany:$job2",
    "afterok:$job3",
  ]);
});

test("a dry run shows no token, wherever it was typed", async () => {
  vi.stubEnv("HF_TOKEN", "s3cret-one");
  vi.stubEnv("OTHER", "s3cret-two");
  const task_0 = {
    command: [
      "a",
      "x=s3cret-one,s3cret-two",
      "--api-key",
      "s3cret-three",
      "<<global_vars.hub_token>>",
      `hf_s3cret${"x".repeat(30)}`,
    ],
    environment: { DB_PASSWORD: "s3cret", MAX_TOKENS: "12345678" },
  };
  const pipeline = { global_vars: { hub_token: "s3cret-four" }, task_0 };
  for (const executor of ["local", "slurm", "docker"]) {
    const { text } = await dryRun({ executor, secrets: ["OTHER"], slurm_config: { container: "image" }, pipeline });
    expect(text).not.toContain("s3cret");
    expect(text).toMatch(/MAX_TOKENS=12345678[\s\S]*In the environment: HF_TOKEN, OTHER, /);
  }
  await expect(dryRun({ setup: "login s3cret-one", pipeline })).rejects.toThrow("setup would put a token in a file");
});

const ONE = { pipeline: { task_0: { command: "a" } } };
const REMOTE = ["executor=slurm", "slurm_config.host=login.invalid"];

test.each<[object, string[], RegExp]>([
  [{ pipeline: {} }, [], /has no task/],
  [ONE, ["pipeline.task_0.scrpt=a"], /Did you mean pipeline.task_0.script/],
  [ONE, ["pipeline.task_0.script=a"], /both script and command/],
  [ONE, ["pipeline.task_0.command=it's"], /task_0.command has a ' that is never closed/],
  [ONE, ["pipeline.task_0.command=a | b"], /has \|, but no shell runs it/],
  [ONE, ["pipeline.task_0._target_=a.B"], /Python class/],
  [ONE, ["environment.A B=1"], /not an allowed key/],
  [ONE, ["job_name=../x"], /job_name is "..\/x"/],
  [ONE, ["secrets=[NOT_SET_HERE]"], /not set here/],
  [ONE, ["executor=docker"], /no image/],
  [ONE, ["slurm_config.array=3-1"], /give indices/],
  [ONE, ["executor=slurm", "slurm_config.host=-oProxyCommand=x"], /no leading -/],
  [ONE, REMOTE, /Set job_dir/],
  [ONE, [...REMOTE, "job_dir=/j", "files=[../x]"], /cannot be copied/],
  [ONE, ["executor=slurm", "slurm_config.container=i", "job_dir=/a,b"], /cannot be mounted/],
  [{ pipeline: { task_0: { command: ["a\0"] } } }, [], /NUL/],
])("mistake %# is refused", async (config, overrides, message) => {
  const error = await failureOf(dryRun(config, ...overrides));
  expect(error).toBeInstanceOf(InputError);
  expect(error.message).toMatch(message);
});

test("on macOS, and only there, a group that refuses a signal has ended", async () => {
  onTestFinished(() => void vi.restoreAllMocks());
  vi.spyOn(process, "kill").mockImplementation(() => {
    throw Object.assign(new Error("kill EPERM"), { code: "EPERM" });
  });
  const platform = vi.spyOn(process, "platform", "get").mockReturnValue("linux");
  await expect(stopGroup(2 ** 30, 0)).rejects.toThrow("EPERM");
  platform.mockReturnValue("darwin");
  await stopGroup(2 ** 30, 0);
});
