import { existsSync, readdirSync, readFileSync, statSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { type CompressConfig, compress } from "../../../src/index.js";
import { runScript } from "../../support/processes.js";
import { digestsOf, MICRO, prepareRun, watchRun } from "../../support/runs.js";
import { scratchFolders } from "../../support/scratch.js";
import { writeText, writeTinyModel } from "../../support/tiny.js";

const scratch = scratchFolders();
const FOUR_BLOCKS = { ...MICRO, num_hidden_layers: 4 };
const shared = { ...(await prepareRun(scratch(), { config: FOUR_BLOCKS })), export: ["hf", "onnx"] };
const exportsIn = (output: string) => shared.export.map((format) => digestsOf(join(output, format)));
await compress(shared);
const unbroken = exportsIn(shared.output);

async function abortAfterBlock(config: CompressConfig, block: number): Promise<void> {
  const controller = new AbortController();
  const stopped = compress(config, {
    signal: controller.signal,
    onProgress(event) {
      if (event.type === "progress" && event.task === "Quantizing" && event.done === block) controller.abort();
    },
  });
  await expect(stopped).rejects.toMatchObject({ name: "AbortError" });
}

function stageFile(output: string, name: string): string {
  const stages = join(output, ".mtcli", "stages");
  return join(stages, readdirSync(stages).find((stage) => stage.startsWith("quantize")) ?? "", name);
}

const cutOff = (path: string) => truncateSync(path, statSync(path).size - 9);

function flipLastBit(path: string): void {
  const bytes = readFileSync(path);
  bytes[bytes.length - 1] ^= 1;
  writeFileSync(path, bytes);
}

describe("the bytes of an unbroken run come", () => {
  test.each([
    ["after block 1 of 4", "event.task === 'Quantizing' && event.done === 1", /resuming after block 1 of 4/],
    ["while saving", "event.task === 'Writing hf' && event.done > event.total / 2", /all 4 blocks are taken/],
  ])("after SIGKILL %s", async (_, when, note) => {
    const config = { ...shared, output: scratch() };
    const killed = runScript(`await mtcli.compress(${JSON.stringify(config)}, {
      onProgress(event) { if (${when}) process.kill(process.pid, "SIGKILL"); },
    });`);
    expect(killed).toMatchObject({ signal: "SIGKILL", stderr: "" });
    expect(readdirSync(config.output).sort()).toEqual([".mtcli", "config.yaml"]);
    expect((await watchRun(config)).notes).toEqual([expect.stringMatching(note)]);
    expect(exportsIn(config.output)).toEqual(unbroken);
  });

  test.each([
    ["block-1.safetensors", cutOff],
    ["block-0.json", cutOff],
    ["streams-2.safetensors", flipLastBit],
  ])("after damage to %s, which is noticed", async (name, damage) => {
    const config = { ...shared, output: scratch() };
    await abortAfterBlock(config, 2);
    damage(stageFile(config.output, name));
    expect((await compress(config)).warnings).toEqual([expect.stringContaining(`${name.split(".")[0]}.* is damaged`)]);
    expect(exportsIn(config.output)).toEqual(unbroken);
  });

  test("after damage to an export", async () => {
    flipLastBit(join(shared.output, "hf", "model.safetensors"));
    expect((await watchRun(shared)).tasks.slice(-2)).toEqual(["Checking weights", "Writing hf"]);
    expect(exportsIn(shared.output)).toEqual(unbroken);
  });

  test("with memory_budget=0, which spills to the disk and clears up", async () => {
    const output = scratch();
    const spill = join(output, ".mtcli", "scratch", "activations");
    let spilled = 0;
    const onProgress = () => {
      if (existsSync(spill)) spilled += readdirSync(spill).length;
    };
    await compress({ ...shared, output, memory_budget: 0 }, { onProgress });
    expect(spilled).toBeGreaterThan(0);
    expect(existsSync(spill)).toBe(false);
    expect(exportsIn(output)).toEqual(unbroken);
  });
});

type Run = Awaited<ReturnType<typeof prepareRun>>;

test.each<[string, (run: Run) => unknown]>([
  ["settings", (run) => Object.assign(run, { quantize: { damping: 0.5 } })],
  ["seed", (run) => Object.assign(run, { seed: 1 })],
  ["data, under the same name", (run) => writeText(run.data.calibration, 4000, 1)],
  ["weights, under the same name", (run) => writeTinyModel(run.model, { config: MICRO, seed: 1 })],
  ["model config", (run) => writeTinyModel(run.model, { config: { ...MICRO, rope_theta: 50 } })],
])("half-done work is not used after a change of %s", async (_, change) => {
  const run = await prepareRun(scratch());
  await abortAfterBlock(run, 1);
  await change(run);
  const { notes, report } = await watchRun(run);
  expect(notes).toEqual([]);
  const fresh = await compress({ ...run, output: scratch() });
  expect(digestsOf(report.exports.hf.path)).toEqual(digestsOf(fresh.exports.hf.path));
  expect(readdirSync(join(run.output, ".mtcli", "stages"))).toHaveLength(1);
});

test("a rerun redoes only what depends on the key that changed", async () => {
  const run = { ...(await prepareRun(scratch())), fidelity: { max_new_tokens: 2 } };
  const work = async (change: CompressConfig) =>
    (await watchRun({ ...run, ...change })).tasks.filter((task) => !/^(Checking weights|Tokenizing)/.test(task));
  const checks = ["Checking fidelity", "Comparing layers", "Timing"];
  expect(await work({})).toEqual(["Quantizing", "Writing hf", "Continuing prompts", ...checks]);
  expect(await work({})).toEqual([]);
  expect(await work({ fidelity: { max_new_tokens: 2, max_kl: 5 } })).toEqual([]);
  expect(await work({ export: ["hf", "onnx"] })).toEqual(["Writing onnx", "Checking fidelity", "Timing"]);
  writeFileSync(join(run.model, "chat_template.jinja"), "{{ messages }}");
  expect(await work({})).toEqual(["Writing hf", "Checking fidelity", "Timing"]);
  expect(await work({ quantize: { scheme: "w8a16" } })).toEqual(["Quantizing", "Writing hf", ...checks]);
});

test("large streams are not saved after a quick block, and the run resumes from before it to the same bytes", async () => {
  const wide = { hidden_size: 1024, head_dim: 8, num_hidden_layers: 2 };
  const run = await prepareRun(scratch(), { config: wide });
  const data = { calibration: writeText(join(scratch(), "long.txt"), 6000), samples: 130, seq_len: 32 };
  const config = { ...run, data, quantize: { refit: false } };
  await abortAfterBlock(config, 1);
  expect(readdirSync(stageFile(config.output, "")).sort()).toEqual(["block-0.json", "block-0.safetensors"]);
  const [resumed, whole] = [await compress(config), await compress({ ...config, output: scratch() })];
  expect(digestsOf(resumed.exports.hf.path)).toEqual(digestsOf(whole.exports.hf.path));
});
