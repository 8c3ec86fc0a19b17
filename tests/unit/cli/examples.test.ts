import { spawnSync } from "node:child_process";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import type { RunConfig } from "../../../src/config/schema.js";
import { compress, inspect, sweep } from "../../../src/index.js";
import { describeLaunch, readJob } from "../../../src/launch/launch.js";
import { parseWork, WORK_FILE } from "../../../src/launch/work-file.js";
import { compressChecked } from "../../../src/pipeline/compress.js";
import { writeStartingConfig } from "../../../src/pipeline/init.js";
import { roundsOf, runShare } from "../../../src/pipeline/rounds.js";
import { sharedEngine } from "../../support/engine.js";
import { smallCnn, someImages, writeNetwork, writeNpz } from "../../support/networks.js";
import { asOverrides, runCli } from "../../support/processes.js";
import { failureOf, prepareRun, readJson } from "../../support/runs.js";
import { scratchFolders } from "../../support/scratch.js";

const scratch = scratchFolders();
await sharedEngine();
const { model, data } = await prepareRun(scratch());
const example = (name: string) => ({ configFile: join(import.meta.dirname, "../../../examples", name) });
const small = () => ({ model, data, output: scratch(), fidelity: { max_new_tokens: 0 } });
const encodingsIn = async (path: string) => Object.keys((await inspect(path)).encodings).join();

const network = writeNetwork(join(scratch(), "my net.onnx"), smallCnn);
const images = { calibration: writeNpz(join(scratch(), "images.npz"), { x: someImages(60) }) };

describe("examples/", () => {
  test("laptop-gguf.yaml", async () => {
    const { exports } = await compress(small(), example("laptop-gguf.yaml"));
    expect(await encodingsIn(join(exports.gguf.path, "model.gguf"))).toMatch(/q5_0/i);
  });

  test("browser-onnx.yaml", async () => {
    const { exports, model: original } = await compress(small(), example("browser-onnx.yaml"));
    expect(existsSync(join(exports.onnx.path, "onnx/model_q4.onnx"))).toBe(true);
    expect(exports.onnx.weight_bytes).toBeLessThan(0.4 * original.weight_bytes);
  });

  test("vllm-fp8.yaml", async () => {
    const { exports, gate } = await compress(small(), example("vllm-fp8.yaml"));
    expect(gate?.passed).toBe(true);
    expect(readJson(exports.hf.path, "config.json").quantization_config).toMatchObject({
      format: "float-quantized",
      kv_cache_scheme: { num_bits: 8 },
    });
  });

  test("memory-budget.yaml", async () => {
    const { modes } = await compress({ ...small(), puzzletron: { scoring_tokens: 64 } }, example("memory-budget.yaml"));
    const { teacher, result } = modes[0].details.costs;
    expect(result.memory_mib).toBeLessThanOrEqual(0.6 * teacher.memory_mib);
  });

  test("draft.yaml", async () => {
    const speculative = { training_tokens: 256, evaluation_prompts: 1, max_new_tokens: 8 };
    const { draft } = await compress({ ...small(), fidelity: null, speculative }, example("draft.yaml"));
    expect(draft).toMatchObject({ method: "eagle3", taps: [0, 1, 2], identical_outputs: 1 });
    // Two layers leave only taps that the other layouts cannot name.
    expect(Object.keys(draft?.layouts ?? {})).toEqual(["speculators"]);
  });

  test("sweep.yaml", async () => {
    const { points } = await sweep({ ...small(), fidelity: null }, example("sweep.yaml"));
    expect(points.map(({ status }) => status)).toEqual(["done", "done", "done", "done"]);
  });

  test("cnn.yaml", async () => {
    const run = { model: network, data: images, output: scratch(), fastnas: { num_solutions: 1, channel_divisor: 8 } };
    const report = await compress(run, example("cnn.yaml"));
    expect(report.network?.macs.after).toBeLessThanOrEqual(0.75 * Number(report.network?.macs.before));
    expect(report.network?.layers[0].after.format).toMatch(/int8/);
  });

  test("cluster.yaml", async () => {
    const { configFile } = example("cluster.yaml");
    const puzzletron = { scoring_tokens: 64, num_solutions: 1, checked_candidates: 0, linear: false };
    const run = { ...small(), fidelity: null, puzzletron, slurm_config: { local: true } };
    const job = await readJob(configFile, asOverrides(run), {});
    expect(await describeLaunch(job, {})).toMatch(/sbatch .*cluster_puzzletron .*--array=0-7 --cpus-per-task=16/);
    const work = parseWork(JSON.parse(job.files[WORK_FILE])) as RunConfig;
    const [round] = roundsOf(work);
    for (const index of [undefined, 0, 1]) await runShare(work, round, { index, count: 8 }, {});
    const report = await compressChecked(work, {});
    expect(report.result.parameters).toBeLessThanOrEqual(0.75 * report.model.parameters);
    await expect(compress({ model }, { configFile })).rejects.toThrow("executor is a key of mtcli launch");
  });

  test("plug-in-mode.mjs", () => {
    const run = small();
    const args = [example("plug-in-mode.mjs").configFile, ...asOverrides(run)];
    expect(spawnSync(process.execPath, args, { encoding: "utf8" }).stdout).toMatch(/^KL 0\.\d+/);
    expect(readJson(run.output, "report.json").modes[0]).toMatchObject({ mode: "clip", details: { layers: 14 } });
  });
});

describe("init", () => {
  test("writes a config that runs, points at the schema, and is not written over", async () => {
    const configFile = join(scratch(), "mtcli.yaml");
    expect(runCli(["init", model, "--output", configFile]).status).toBe(0);
    const text = readFileSync(configFile, "utf8");
    expect(existsSync(new URL(/\$schema=(.*)/.exec(text)?.[1] ?? ""))).toBe(true);
    const report = await compress({ data, output: scratch(), fidelity: null }, { configFile });
    expect(report.model.path).toBe(model);
    expect(await encodingsIn(report.exports.hf.path)).toMatch(/int4/);

    writeFileSync(configFile, "mine");
    expect((await failureOf(writeStartingConfig(model, configFile, {}))).message).toMatch(/there already.*--output/);
    expect(readFileSync(configFile, "utf8")).toBe("mine");
  });

  test("for an ONNX model, asks for data", async () => {
    const configFile = join(scratch(), "mtcli.yaml");
    await writeStartingConfig(network, configFile, {});
    expect(readFileSync(configFile, "utf8")).toContain("output: out/my net\n");
    expect((await failureOf(compress({}, { configFile }))).message).toContain("data.calibration");
    const report = await compress({ data: images, output: scratch(), fidelity: null }, { configFile });
    expect(report.network?.layers[0].after.format).toMatch(/int8/);
  });
});

test("the model card has the recipe and the latest check, and no path", async () => {
  const run = { ...small(), quantize: { scheme: "w8a16", ignore: ["lm_head", "re:```|.*0.mlp.down_proj"] } };
  const cardOf = async (config: typeof run | object) =>
    readFileSync(join((await compress({ ...run, ...config })).exports.hf.path, "README.md"), "utf8");
  expect(await cardOf({ fidelity: null })).toMatch(/^---\nlibrary_name: transformers\n[\s\S]*Not checked/);
  const card = await cardOf({});
  const { kl } = readJson(run.output, "report.json").fidelity.hf.overall;
  expect(Number(/nats a token \| (\S+)/.exec(card)?.[1]) / kl.mean).toBeCloseTo(1, 1);
  expect(card).toMatch(/\n````yaml\nmodes:\n {2}- quantize\nquantize:\n {2}scheme: w8a16\n[\s\S]*\n````\n/);
  expect(card).toContain("`text.txt`");
  expect(card).not.toContain(model);
});
