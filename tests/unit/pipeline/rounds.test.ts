import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { hostname } from "node:os";
import { join } from "node:path";
import { afterEach, describe, expect, test, vi } from "vitest";
import { parseRunConfig } from "../../../src/config/schema.js";
import { type CompressConfig, compress, type ProgressEvent, sweep } from "../../../src/index.js";
import { launch, readJob } from "../../../src/launch/launch.js";
import type { Job } from "../../../src/launch/settings.js";
import { roundsOf, runShare, type Work } from "../../../src/pipeline/rounds.js";
import { RunFolder } from "../../../src/pipeline/run-folder.js";
import { expandSweep } from "../../../src/pipeline/sweep-points.js";
import { forgetClusters } from "../../support/launches.js";
import { smallCnn, someImages, writeNetwork, writeNpz } from "../../support/networks.js";
import { digestsOf, prepareRun } from "../../support/runs.js";
import { scratchFolders } from "../../support/scratch.js";

const scratch = scratchFolders();
const run = await prepareRun(scratch(), { config: { num_hidden_layers: 3 } });
const base = { ...run, data: { ...run.data, samples: 8 } };
const TRAINING = { inputs: "teacher", training_tokens: 256 };
const SEARCH = { scoring_tokens: 64, checked_candidates: 2, num_solutions: 1, ffn_sizes: [32], linear: false };
const BYPASS = { ...base, modes: ["prune", "bypass"], prune: { ffn_size: 32 }, bypass: TRAINING };
const puzzle = (more: object) => ({ ...base, modes: ["puzzletron"], puzzletron: { ...SEARCH, ...more } });
const BUDGET = { constraints: { num_params: "85%" } };

/** Counts what each task goes through, apart from what it finds done. */
function counter() {
  const [counts, last]: Record<string, number>[] = [{}, {}];
  const onProgress = (event: ProgressEvent) => {
    if (event.type !== "progress") return;
    if (event.done === last[event.task] + 1) counts[event.task] = (counts[event.task] ?? 0) + 1;
    last[event.task] = event.done === event.total ? Number.NaN : event.done;
  };
  return { counts, onProgress };
}

/** The workers of each round run at once. Gives what each of the last round's did. */
async function spread(work: Work, count: number, workers = [...Array(count).keys()]) {
  let counters: ReturnType<typeof counter>[] = [];
  for (const round of roundsOf(work)) {
    await runShare(work, round, { count }, {});
    counters = workers.map(counter);
    await Promise.all(workers.map((index, i) => runShare(work, round, { index, count }, counters[i])));
  }
  return counters.map(({ counts }) => counts);
}

function resultOf({ modes, exports }: Awaited<ReturnType<typeof compress>>) {
  return {
    details: modes.map(({ details }) => details),
    files: Object.values(exports).map(({ path }) => digestsOf(path)),
  };
}

const savedIn = (output: string) => digestsOf(join(output, ".mtcli", "stages"));

function networkConfig(): CompressConfig {
  const folder = scratch();
  const model = writeNetwork(join(folder, "model.onnx"), smallCnn);
  const calibration = writeNpz(join(folder, "data.npz"), { x: someImages(32) });
  const modes = { modes: ["quantize", "bypass"], bypass: { inputs: "teacher", epochs: 1 } };
  return { model, data: { calibration }, fidelity: null, ...modes };
}

describe("shares give the bytes of one process, and leave none of their work to the last", () => {
  test.each<[string, CompressConfig, string]>([
    ["bypass on an imported model", networkConfig(), "Training blocks"],
    [
      "a trained library with exact scores",
      puzzle({ ...BUDGET, scoring: "exact", bypass: { training_tokens: 64 } }),
      "Scoring candidates",
    ],
  ])("%s", async (_, config, task) => {
    const [alone, shared] = [scratch(), scratch()].map((output) => ({ ...config, output }));
    const [whole, last] = [counter(), counter()];
    const expected = resultOf(await compress(alone, whole));
    const blocks = whole.counts[task];
    const workers = await spread(parseRunConfig(shared), 2);
    expect(workers.map((counts) => counts[task])).toEqual([Math.ceil(blocks / 2), Math.floor(blocks / 2)]);
    expect(workers.flatMap(Object.keys).filter((name) => /Prun|Quantiz/.test(name))).toEqual([]);
    expect(readdirSync(shared.output)).toEqual([".mtcli"]);
    expect(resultOf(await compress(shared, last))).toEqual(expected);
    expect(last.counts[task]).toBeUndefined();
    expect(savedIn(shared.output)).toEqual(savedIn(alone.output));
    expect(existsSync(join(shared.output, ".mtcli", "shares"))).toBe(false);
  });
});

test("a stopped worker of bypass goes on with its own blocks, and one that never ran leaves only those", async () => {
  const [alone, config] = [scratch(), scratch()].map((output) => ({ ...BYPASS, output }));
  const work = parseRunConfig(config);
  const [round] = roundsOf(work);
  const controller = new AbortController();
  const onProgress = (event: ProgressEvent) =>
    event.type === "progress" && event.task === "Training blocks" && event.done === 1 && controller.abort();
  await runShare(work, round, { count: 2 }, {});
  const stopped = runShare(work, round, { index: 0, count: 2 }, { onProgress, signal: controller.signal });
  await expect(stopped).rejects.toMatchObject({ name: "AbortError" });
  const [again, last] = [counter(), counter()];
  await runShare(work, round, { index: 0, count: 2 }, again);
  expect(resultOf(await compress(config, last))).toEqual(resultOf(await compress(alone)));
  expect([again, last].map(({ counts }) => counts["Training blocks"])).toEqual([1, 1]);
  expect(savedIn(config.output)).toEqual(savedIn(alone.output));
});

test("a sweep over rates shares its library, though the first rate is infeasible, and then its points", async () => {
  const config = {
    ...puzzle({ search: ["shape", "precision"], precisions: ["bf16", "w8a16"] }),
    sweep: { memory_compression_rates: [0.01, 0.8, 0.9] },
  };
  const [alone, shared] = [scratch(), scratch()].map((output) => ({ ...config, output }));
  const work = await expandSweep({ values: shared });
  expect(roundsOf(work).map(({ name }) => name)).toEqual(["puzzletron", "points"]);
  const workers = await spread(work, 2);
  expect(workers.map(Object.keys)).toEqual([["Quantizing"], ["Quantizing"]]);
  const last = counter();
  const [{ points }, expected] = [await sweep(shared, last), await sweep(alone)];
  expect(Object.keys(last.counts).filter((name) => !/^Checking|^Tokenizing/.test(name))).toEqual([]);
  expect(points).toEqual(expected.points);
  expect(points.map(({ status }) => status)).toEqual(["infeasible", "done", "done"]);
  for (const { folder } of points.slice(1))
    expect(digestsOf(join(shared.output, folder, "hf"))).toEqual(digestsOf(join(alone.output, folder, "hf")));
});

test("only independent blocks that all points have in common get a round", async () => {
  const namesFor = async (grid: object) =>
    roundsOf(await expandSweep({ values: { ...BYPASS, sweep: { grid } } })).map(({ name }) => name);
  expect(await namesFor({ "prune.ffn_size": [16, 32] })).toEqual(["points"]);
  expect(await namesFor({ "fidelity.max_new_tokens": [1, 2] })).toEqual(["bypass", "points"]);
  expect(roundsOf(parseRunConfig({ ...BYPASS, bypass: {} }))).toEqual([]);
});

describe("mtcli launch", () => {
  forgetClusters();
  const RUN = { model: "/m", output: "/out", modes: ["puzzletron", "bypass"], bypass: { inputs: "teacher" } };
  const jobOf = (config: object, ...overrides: string[]) => {
    const path = join(scratch(), "job.json");
    writeFileSync(path, JSON.stringify(config));
    return readJob(path, overrides, {});
  };
  const outline = ({ tasks }: Job) => tasks.map(({ name, slurm }) => `${name} ${slurm.array ?? ""}`.trim());

  test("makes an array of each round on Slurm, and else one task", async () => {
    expect(outline(await jobOf(RUN, "executor=slurm", "workers=3"))).toEqual([
      "job_before_puzzletron",
      "job_puzzletron 0-2",
      "job_before_bypass",
      "job_bypass 0-2",
      "job_gather",
    ]);
    expect(outline(await jobOf(RUN, "executor=slurm", "modes=[quantize]"))).toEqual(["job_0"]);
    expect(outline(await jobOf(RUN))).toEqual(["job_0"]);
  });

  test("composes a sweep's points before the jobs wait in the queue", async () => {
    const config = { ...RUN, modes: ["quantize"], seed: `\${quantize.group_size}`, quantize: { group_size: 1 } };
    const job = await jobOf(config, "executor=slurm", "sweep.grid.quantize.group_size=[32,64]");
    expect(outline(job)).toEqual(["job_before_points", "job_points 0-1", "job_gather"]);
    expect(JSON.parse(job.files["work.json"]).points).toMatchObject([
      { values: { seed: 32 } },
      { values: { seed: 64 } },
    ]);
  });

  test.each([
    [["executer=slurm"], /Did you mean executor/],
    [["bypass.input=teacher"], /Did you mean bypass.inputs/],
    [["executor=slurm", "slurm_config.nodes=4"], /set workers/],
    [["executor=slurm", "slurm_config.host=login.invalid", "output=out"], /output is out, a path on this machine/],
  ])("refuses %j", (overrides, message) => expect(jobOf(RUN, ...overrides)).rejects.toThrow(message));

  test("checks the model before it starts anything", async () => {
    await expect(launch(await jobOf({ ...run, model: "missing" }), {})).rejects.toThrow("no model at missing");
  });
});

describe("locks", () => {
  afterEach(() => void vi.unstubAllEnvs());

  test("a share keeps out the whole run and its own twin, and the whole run every share", async () => {
    const output = scratch();
    const shares = [await RunFolder.openShare(output, 0, {}), await RunFolder.openShare(output, 1, {})];
    await expect(RunFolder.openShare(output, 1, {})).rejects.toThrow("Another run");
    await shares[0].close();
    await expect(RunFolder.open(output, {})).rejects.toThrow(/Another run.*shares\/1\/lock/);
    await shares[1].close();
    const whole = await RunFolder.open(output, {});
    await expect(RunFolder.openShare(output, 2, {})).rejects.toThrow("Another run");
    await whole.close();
  });

  test("one from another machine is taken over only by a job of the same launch", async () => {
    const output = scratch();
    const share = join(output, ".mtcli", "shares", "0");
    mkdirSync(share, { recursive: true });
    writeFileSync(join(share, "lock"), "77 node-2 first");
    for (const launch of ["", "second"]) {
      vi.stubEnv("MTCLI_LAUNCH", launch);
      await expect(RunFolder.open(output, {})).rejects.toThrow("process 77 on node-2");
    }
    vi.stubEnv("MTCLI_LAUNCH", "first");
    const requeued = await RunFolder.openShare(output, 0, {});
    expect(readFileSync(join(share, "lock"), "utf8")).toBe(`${process.pid} ${hostname()} first`);
    await requeued.close();
  });

  test("a dead owner's is left to a process that is already taking it over", async () => {
    const lock = join(scratch(), ".mtcli", "lock");
    mkdirSync(join(lock, ".."));
    writeFileSync(lock, "");
    writeFileSync(`${lock}.takeover`, `${process.ppid} ${hostname()}`);
    await expect(RunFolder.open(join(lock, "..", ".."), {})).rejects.toThrow(`process ${process.ppid}`);
    expect(existsSync(lock)).toBe(true);
  });
});
