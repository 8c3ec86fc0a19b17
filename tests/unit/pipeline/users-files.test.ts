import { cpSync, readFileSync, renameSync, rmSync, statSync, symlinkSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import { afterEach, expect, test, vi } from "vitest";
import { compress, InputError, inspect, load } from "../../../src/index.js";
import { failureOf, modelDigestsOf, prepareRun } from "../../support/runs.js";
import { scratchFolders } from "../../support/scratch.js";

const scratch = scratchFolders();
const run = await prepareRun(scratch());
afterEach(() => vi.unstubAllEnvs());

const WEIGHTS = "model.safetensors";
const POINTER = "version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 1234\n";

test("a run on files as a Windows user has them gives the bytes of one on clean files", async () => {
  const home = scratch();
  for (const name of ["HOME", "USERPROFILE"]) vi.stubEnv(name, home);
  const model = join(home, "mes modèles (2) #1 100%");
  cpSync(run.model, model, { recursive: true });
  const config = join(model, "config.json");
  writeFileSync(config, Buffer.from(`\uFEFF${readFileSync(config)}`, "utf16le"));
  for (const name of ["tokenizer.json", "tokenizer_config.json"])
    writeFileSync(join(model, name), `\uFEFF${readFileSync(join(model, name))}`);
  const [question, answer] = [readFileSync(run.data.calibration, "utf8"), "Yes."];
  writeFileSync(join(home, "clean.txt"), `${question}\n\n${answer}`);
  writeFileSync(join(home, "données.csv.gz"), gzipSync(`\uFEFFinstruction;input;output\r\n${question};;${answer}\r\n`));
  // With no chat template, an instruction and its answer are text.
  const base = join(home, "base");
  cpSync(run.model, base, { recursive: true });
  for (const folder of [model, base]) rmSync(join(folder, "chat_template.jinja"));

  await compress({ ...run, model: base, data: { ...run.data, calibration: join(home, "clean.txt") } });
  const path = "~/mes modèles (2) #1 100%";
  await compress({
    ...run,
    model: path,
    output: "~/ma sortie",
    data: { ...run.data, calibration: "~/données.csv.gz" },
  });
  expect(modelDigestsOf(join(home, "ma sortie", "hf"))).toEqual(modelDigestsOf(join(run.output, "hf")));
  expect(await inspect(path)).toMatchObject({ family: "llama" });
  await expect(load(path, { adapter: "~/absent" })).rejects.toThrow(join(home, "absent"));
});

const write = (name: string, text: string) => (folder: string) => writeFileSync(join(folder, name), text);
const renamed = (name: string) => (folder: string) => renameSync(join(folder, WEIGHTS), join(folder, name));
const cut = (name: string) => (folder: string) =>
  truncateSync(join(folder, name), statSync(join(folder, name)).size >> 1);

function dangle(folder: string): void {
  rmSync(join(folder, WEIGHTS));
  symlinkSync("gone", join(folder, WEIGHTS));
}

test.each<[string, (folder: string) => void, RegExp]>([
  ["a pointer for the weights", write(WEIGHTS, POINTER), /model.safetensors is a Git LFS pointer.*git lfs pull/],
  ["a pointer for the tokenizer", write("tokenizer.json", POINTER), /tokenizer.json is a Git LFS pointer/],
  ["a web page for the weights", write(WEIGHTS, "<!DOCTYPE html><html>"), /is a web page.*"resolve"/],
  ["half the weights", cut(WEIGHTS), /cut off before the end of .*Download/],
  ["half the tokenizer", cut("tokenizer.json"), /tokenizer.json is not valid JSON.*download it again/],
  ["a download under way", renamed(`${WEIGHTS}.crdownload`), /crdownload, a download that is not done/],
  ["shards and no index", renamed("model-00001-of-00002.safetensors"), /which lists the shards. Download it too/],
  ["weights of another name", renamed("model (1).safetensors"), /If model \(1\).safetensors is the weights, rename/],
  ["a link into a cache that was cleared", dangle, /a link to a file that is gone/],
  ["only a pickle", renamed("pytorch_model.bin"), /only as a pickle.*save_pretrained/],
  [
    "a config nested without end",
    write("config.json", `{"a":${"[".repeat(1e5)}${"]".repeat(1e5)}}`),
    /more than 64 deep/,
  ],
])("a folder with %s gets its own remedy, before the plan", async (_, spoil, message) => {
  const model = scratch();
  cpSync(run.model, model, { recursive: true });
  spoil(model);
  const onPlan = vi.fn();
  const error = await failureOf(compress({ model, output: scratch(), modes: [] }, { onPlan }));
  expect([error instanceof InputError, onPlan.mock.calls]).toEqual([true, []]);
  expect(error.message).toMatch(message);
});

test("a pickle given as the model is named as one", async () => {
  const path = join(scratch(), "best.pt");
  writeFileSync(path, "PK");
  await expect(inspect(path)).rejects.toThrow(/best.pt is a pickle.*safetensors/);
});
