import { spawnSync } from "node:child_process";
import {
  cpSync,
  existsSync,
  lstatSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { hostname } from "node:os";
import { dirname, join } from "node:path";
import { describe, expect, test } from "vitest";
import { parse } from "yaml";
import { compress, type Plan } from "../../../src/index.js";
import { digestsOf, prepareRun, readJson, watchRun } from "../../support/runs.js";
import { scratchFolders } from "../../support/scratch.js";

const scratch = scratchFolders();

const prepare = async (model?: Parameters<typeof prepareRun>[1]) => ({
  ...(await prepareRun(scratch(), model)),
  quantize: { algorithm: "rtn" },
});

function put(path: string, text = "mine"): string {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, text);
  return path;
}

test("the plan comes before any output, and its sizes are those of the result", async () => {
  const run = await prepare();
  const plans: [Plan, boolean][] = [];
  const onPlan = (plan: Plan) => plans.push([plan, existsSync(run.output)]);
  const report = await compress({ ...run, export: ["hf", "onnx"] }, { onPlan });
  const exports = Object.entries(report.exports).map(([format, { weight_bytes }]) => ({ format, weight_bytes }));
  expect(plans).toMatchObject([[{ result: report.result, exports }, false]]);
  const file = readFileSync(join(run.output, "hf", "model.safetensors"));
  expect(report.exports.hf.weight_bytes).toBe(file.length - 8 - file.readUInt32LE());
  expect(readJson(run.output, "report.json")).toEqual(report);
});

describe("a run never writes over", () => {
  test("its model, also through a link", async () => {
    const run = await prepare();
    const link = join(scratch(), "link");
    symlinkSync(run.model, link);
    const before = digestsOf(run.model);
    for (const output of [run.model, link]) {
      await expect(compress({ ...run, output })).rejects.toThrow("the model's own folder");
    }
    expect(digestsOf(run.model)).toEqual(before);
  });

  test("an earlier export that is now its input", async () => {
    const run = { ...(await prepare()), modes: [] };
    const model = (await compress(run)).exports.hf.path;
    await expect(compress({ ...run, model, modes: ["quantize"] })).rejects.toThrow(`with it the input ${model}`);
    const { warnings } = await compress({ ...run, model, modes: ["quantize"], export: ["onnx"] });
    expect(warnings).toEqual([]);
  });

  test.each(["hf/notes.txt", "report.json", "report.html", "config.yaml"])(
    "a file %s that it did not make",
    async (name) => {
      const run = await prepare();
      const path = put(join(run.output, name));
      const before = digestsOf(run.output);
      await expect(compress(run)).rejects.toThrow(`${path}, which mtcli did not make`);
      expect(digestsOf(run.output)).toEqual(before);
    },
  );

  test("a file that was added to an export, or one that is named as the output", async () => {
    const run = await prepare();
    await compress(run);
    const card = put(join(run.output, "hf", "README.md"));
    await expect(compress({ ...run, quantize: { scheme: "w8a16" } })).rejects.toThrow(card);
    await expect(compress({ ...run, output: card })).rejects.toThrow("is a file");
    expect(readFileSync(card, "utf8")).toBe("mine");
  });
});

test("other files in the folder stay, and an export of other settings is pointed out", async () => {
  const run = await prepare();
  const notes = put(join(run.output, "notes.txt"));
  await compress({ ...run, export: ["hf", "onnx"] });
  put(join(run.output, "hf", ".DS_Store"));
  const { warnings } = await compress({ ...run, quantize: { ...run.quantize, scheme: "w8a16" } });
  expect(warnings).toEqual([expect.stringMatching(/onnx is from a run with other settings/)]);
  expect(readFileSync(notes, "utf8")).toBe("mine");
});

test("the resolved config.yaml repeats the run, in place or elsewhere, and is not changed by that", async () => {
  const run = await prepare();
  await compress(run);
  const configFile = join(run.output, "config.yaml");
  const text = readFileSync(configFile, "utf8");
  expect(parse(text)).toMatchObject({ seed: 0, export: ["hf"], quantize: { scheme: "w4a16", algorithm: "rtn" } });
  expect((await watchRun({}, { configFile })).tasks).not.toContain("Quantizing");
  const { exports } = await compress({ output: scratch() }, { configFile });
  expect(digestsOf(exports.hf.path)).toEqual(digestsOf(join(run.output, "hf")));
  await expect(compress({ seed: 1 }, { configFile })).rejects.toThrow("over its input");
  expect(readFileSync(configFile, "utf8")).toBe(text);
});

test("a copy of a run folder reuses its work", async () => {
  const run = await prepare();
  await compress(run);
  const output = join(scratch(), "copy");
  cpSync(run.output, output, { recursive: true });
  expect((await watchRun({ ...run, output })).tasks).not.toContain("Quantizing");
});

test("a damaged manifest, or that of a newer version, is refused with a remedy", async () => {
  const run = await prepare();
  const manifest = join(run.output, ".mtcli", "run.json");
  put(manifest, '{"outputs": ');
  await expect(compress(run)).rejects.toThrow(/run\.json is damaged.*another output/);
  put(manifest, '{"format_version": 99}');
  await expect(compress(run)).rejects.toThrow("newer mtcli");
});

describe("the lock", () => {
  test("keeps out a second run of this process", async () => {
    const run = await prepare();
    const results = await Promise.allSettled([compress(run), compress(run)]);
    const errors = results.flatMap((result) => (result.status === "rejected" ? [result.reason.message] : []));
    expect(errors).toEqual([expect.stringContaining("Another run")]);
  });

  test("is respected while its owner may live, and taken over when that is gone", async () => {
    const run = await prepare();
    const lock = join(run.output, ".mtcli", "lock");
    const { pid: ended } = spawnSync(process.execPath, ["--version"]);
    for (const owner of [`${process.ppid} ${hostname()}`, `${ended} another-machine`]) {
      put(lock, owner);
      await expect(compress(run)).rejects.toThrow(`Another run (process ${owner.replace(" ", " on ")})`);
      expect(readFileSync(lock, "utf8")).toBe(owner);
    }
    for (const owner of [`${ended} ${hostname()}`, `${process.pid} ${hostname()}`, ""]) {
      put(lock, owner);
      await compress(run);
      expect(existsSync(lock)).toBe(false);
    }
  });
});

test("a sharded hub-cache folder of links gives real copies of the companion files, and no index", async () => {
  const run = await prepare({ shardBytes: 40_000 });
  put(join(run.model, "generation_config.json"), '{"eos_token_id": [2, 13]}');
  const blobs = join(run.model, "..", "blobs");
  mkdirSync(blobs);
  for (const [index, name] of readdirSync(run.model).entries()) {
    renameSync(join(run.model, name), join(blobs, `${index}`));
    symlinkSync(join("..", "blobs", `${index}`), join(run.model, name));
  }
  const { exports } = await compress({ ...run, export: ["hf", "onnx"] });
  const source = digestsOf(run.model);
  for (const { path } of Object.values(exports)) {
    const files = digestsOf(path);
    for (const name of ["chat_template.jinja", "generation_config.json", "tokenizer.json"]) {
      expect(files[name]).toBe(source[name]);
    }
    expect(Object.keys(files).filter((name) => lstatSync(join(path, name)).isSymbolicLink())).toEqual([]);
    expect(Object.keys(files).filter((name) => /index|-of-/.test(name))).toEqual([]);
  }
  const template = readFileSync(join(run.model, "chat_template.jinja"), "utf8");
  expect(readJson(exports.onnx.path, "tokenizer_config.json").chat_template).toBe(template);
});
