import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { parse } from "yaml";
import { Tokenizer } from "../../../src/data/tokenizer.js";
import {
  type CompressOptions,
  compress,
  load,
  RunError,
  registerMode,
  type SweepConfig,
  sweep,
} from "../../../src/index.js";
import { runCli } from "../../support/processes.js";
import { digestsOf, prepareRun, readJson } from "../../support/runs.js";
import { scratchFolders } from "../../support/scratch.js";

const scratch = scratchFolders();
const run = { ...(await prepareRun(scratch())), fidelity: { max_new_tokens: 2 } };
const SCHEMES = { "quantize.scheme": ["w4a16", "w8a16"] };
const stagesIn = (output: string) => readdirSync(join(output, ".mtcli", "stages"));

/** Also gives each task as often as it was begun. */
async function watchSweep(config: SweepConfig, options: CompressOptions = {}) {
  const begun: string[] = [];
  const report = await sweep(config, {
    ...options,
    onProgress(event) {
      if (event.type === "progress" && event.done === 0) begun.push(event.task);
    },
  });
  return { report, count: (task: string) => begun.filter((name) => name === task).length };
}

test("a grid gives ordinary runs that share their work, a CSV and a page, and it resumes", async () => {
  const output = scratch();
  const config = { ...run, output, modes: ["prune", "quantize"] };
  const grid = { "prune.ffn_size": [32, 48], ...SCHEMES };
  const { report, count } = await watchSweep({ ...config, sweep: { grid } });
  expect(report.points.map(({ settings }) => Object.values(settings).join())).toEqual([
    "32,w4a16",
    "32,w8a16",
    "48,w4a16",
    "48,w8a16",
  ]);
  expect([count("Continuing prompts"), count("Quantizing")]).toEqual([1, 4]);
  expect(readJson(output, "report.json")).toEqual(report);

  const [point] = report.points;
  const alone = await compress({ ...config, output: scratch(), prune: { ffn_size: 32 } });
  expect(digestsOf(join(output, point.folder, "hf"))).toEqual(digestsOf(alone.exports.hf.path));
  expect(point).toMatchObject({ kl: alone.fidelity?.hf.overall.kl.mean, pareto: true, actual_memory_mib: null });
  expect(stagesIn(join(output, point.folder))).toEqual([]);

  const [heading, first] = readFileSync(join(output, "sweep.csv"), "utf8").split("\n");
  expect(heading).toBe(
    "compression_rate,target_memory_mib,actual_memory_mib,teacher_memory_mib,num_params,lm_loss," +
      "token_accuracy_top_1,token_accuracy_top_5,token_accuracy_top_10,kl,weight_bytes," +
      "prune.ffn_size,quantize.scheme,status,pareto,folder,message",
  );
  expect(first).toMatch(
    new RegExp(`^,,,,${alone.result.parameters},([\\d.]+,){6}32,w4a16,done,true,${point.folder},$`),
  );
  expect(readFileSync(join(output, "report.html"), "utf8")).toContain(`href="${point.folder}/report.html"`);

  const again = await watchSweep({ ...config, sweep: { grid: { ...grid, "prune.ffn_size": [16, 32] } } });
  expect([again.count("Quantizing"), again.count("Checking fidelity")]).toEqual([2, 2]);
  expect(again.report.points[2]).toEqual({ ...point, pareto: expect.any(Boolean) });
  expect(stagesIn(output).filter((name) => name.startsWith("quantize"))).toHaveLength(4);
});

test("lm_loss and the accuracies are those of the export's logits on the text", async () => {
  const folder = scratch();
  const evaluation = join(folder, "text.txt");
  const text = "the quick brown fox jumps over.";
  writeFileSync(evaluation, text);
  const data = { ...run.data, evaluation, evaluation_samples: 1 };
  const { output, points } = await sweep({ ...run, data, output: join(folder, "out"), sweep: { grid: { seed: [0] } } });
  const model = await load(join(output, points[0].folder, "hf"));
  const ids = (await Tokenizer.load(run.model)).encode(text);
  const { data: logits, shape } = await model.logits(ids).finally(() => model.close());
  const scores = ids.slice(1).map((id, position) => {
    const row = Array.from(logits.subarray(position * shape[1], (position + 1) * shape[1]));
    const loss = Math.log(row.reduce((sum, logit) => sum + Math.exp(logit), 0)) - row[id];
    return { loss, rank: row.filter((logit) => logit > row[id]).length };
  });
  expect(points[0].lm_loss).toBeCloseTo(scores.reduce((sum, { loss }) => sum + loss, 0) / scores.length, 4);
  expect(points[0].token_accuracy_top_10).toBe(scores.filter(({ rank }) => rank < 10).length / scores.length);
});

test("rates become memory budgets over one library, and an impossible one marks its row", async () => {
  const output = scratch();
  const puzzletron = { scoring_tokens: 64, checked_candidates: 0, num_solutions: 1 };
  const config = { ...run, output, modes: ["puzzletron"], puzzletron };
  const { points, size } = await sweep({ ...config, sweep: { memory_compression_rates: [0.55, 0.001, 0.9] } });
  expect(points.map(({ status }) => status)).toEqual(["done", "infeasible", "done"]);
  expect(points[1]).toMatchObject({ compression_rate: 0.001, kl: null, message: expect.stringContaining("nearest") });
  expect(points[1].target_memory_mib).toBe(0.001 * Number(points[0].teacher_memory_mib));
  expect(size).toBe("actual_memory_mib");
  for (const point of [points[0], points[2]]) {
    expect(point.target_memory_mib).toBeCloseTo(Number(point.compression_rate) * Number(point.teacher_memory_mib), 6);
    expect(point.actual_memory_mib).toBeLessThanOrEqual(Number(point.target_memory_mib));
  }
  const resolved = parse(readFileSync(join(output, points[0].folder, "config.yaml"), "utf8"));
  expect(resolved.puzzletron.constraints.target_memory).toBe("55%");
  expect(stagesIn(output).filter((name) => /library/.test(name))).toHaveLength(1);
});

test("a point that fails or misses the gate is marked, and a stop ends the sweep", async () => {
  registerMode({ name: "diverge", apply: () => Promise.reject(new RunError("It diverged.")) });
  const grid = { modes: [["diverge"], ["quantize"], []] };
  const config = { ...run, output: scratch(), fidelity: { max_new_tokens: 0, max_kl: 0 }, sweep: { grid } };
  const controller = new AbortController();
  const stopped = sweep(config, {
    signal: controller.signal,
    onProgress: (event) => event.type === "note" && event.message.startsWith("Point 3") && controller.abort(),
  });
  await expect(stopped).rejects.toMatchObject({ name: "AbortError" });
  expect(readFileSync(join(config.output, "sweep.csv"), "utf8")).toMatch(/,failed,.*\n.*,gate_failed,.*\n.*,pending,/);
  const { report, count } = await watchSweep(config);
  expect(report.points.map(({ status }) => status)).toEqual(["failed", "gate_failed", "done"]);
  expect(count("Quantizing")).toBe(0);
});

test.each<[unknown, RegExp]>([
  [undefined, /nothing to sweep/],
  [{ grd: {} }, /Did you mean sweep\.grid/],
  [{ grid: { seed: 1 } }, /no list of values for seed/],
  [{ grid: { output: ["a"] } }, /cannot vary output/],
  [{ grid: { "quantize.scheme": ["w4a16", "w5"] } }, /At the point quantize\.scheme=w5: /],
  [{ grid: { "data.seq_len": [16, 9999] } }, /At the point data\.seq_len=9999: .*context/],
  [{ grid: { "prune.ffn_size": [32] } }, /modes does not list prune/],
  [{ memory_compression_rates: [0.5] }, /modes does not list puzzletron/],
  [{ memory_compression_rates: [50] }, /such as 0\.5/],
])("the sweep %j is refused before any work", async (section, message) => {
  const output = join(scratch(), "out");
  await expect(sweep({ ...run, output, sweep: section } as SweepConfig)).rejects.toThrow(message);
  expect(existsSync(output)).toBe(false);
});

test.each(["sweep.csv", "report.html"])("a file %s that mtcli did not make is kept", async (name) => {
  const output = join(scratch(), "out");
  mkdirSync(output);
  writeFileSync(join(output, name), "mine");
  await expect(sweep({ ...run, output, sweep: { grid: SCHEMES } })).rejects.toThrow("which mtcli did not make");
  expect(readdirSync(output)).toEqual([name]);
});

test("the command takes a file, group options and references; compress points to it", async () => {
  const [file, output] = [join(scratch(), "sweep.json"), scratch()];
  // biome-ignore lint/suspicious/noTemplateCurlyInString: a config's reference
  const data = { ...run.data, samples: "${seed}" };
  writeFileSync(file, JSON.stringify({ ...run, data, output, seed: 1, sweep: { grid: { quantize: ["w8a16"] } } }));
  const { status, stdout } = runCli(["sweep", "--config", file, "sweep.grid.seed=[2]", "fidelity.max_kl=0"]);
  expect(status).toBe(3);
  expect(stdout).toMatch(/^quantize +seed +weights.*\nw8a16 +2 .*gate failed/);
  const resolved = readFileSync(join(output, readJson(output, "report.json").points[0].folder, "config.yaml"), "utf8");
  expect(parse(resolved)).toMatchObject({ data: { samples: 2 }, quantize: { scheme: "w8a16" } });
  await expect(compress({}, { configFile: file })).rejects.toThrow("mtcli sweep");
  expect((await compress({ sweep: null, output: scratch() }, { configFile: file })).modes).toHaveLength(1);
});
