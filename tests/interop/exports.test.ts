import { readdirSync, renameSync } from "node:fs";
import { basename, join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { readHfModel } from "../../src/formats/hf/read.js";
import { findModelFile } from "../../src/formats/onnx/folder.js";
import { writeOnnxFolder } from "../../src/formats/onnx/write.js";
import { compress, inspect } from "../../src/index.js";
import { scratchFolders } from "../support/scratch.js";
import { writeTinyModel } from "../support/tiny.js";
import { largestGap } from "../support/uneven.js";
import { stories260K, unavailable } from "./environment.js";
import { mtcliTexts, type Prompt, transformersJsTexts } from "./generation.js";
import { type Job, mtcliLogits, type Outcome, runJobs, someIds } from "./jobs.js";
import { CASES, exportCase } from "./quantized.js";

const scratch = scratchFolders();
const IDS = someIds(40);
const NAMES = Object.keys(CASES);
const PEER_SCHEMES = { W4A16: "int4 g128", W4A16_ASYM: "int4 g128 asymmetric", W8A16: "int8 g128" };
const PROMPTS = ["Hi", "A prompt that is longer than any window", "Once upon"];
const CHAT: Prompt = [
  { role: "system", content: "Be brief." },
  { role: "user", content: "Hello" },
];

describe.skipIf(unavailable)("exports", () => {
  const exported: Record<string, { hf: string; onnx: string; logits: Float32Array }> = {};
  const byPeer: Record<string, string> = {};
  let moved: string;
  let outcome: (name: string) => Outcome;

  beforeAll(async () => {
    const jobs: Record<string, Job> = {};
    for (const name of NAMES) {
      const { hf, onnx } = await exportCase(scratch(), CASES[name]);
      exported[name] = { hf, onnx, logits: await mtcliLogits(hf, IDS) };
      jobs[`hf ${name}`] = { do: "run", folder: hf, ids: IDS };
      jobs[`onnx ${name}`] = { do: "run_onnx", file: await findModelFile(onnx), ids: IDS };
    }
    for (const name of ["bfloat16", "float16"])
      jobs[name] = { do: "run_as_saved", folder: exported[name].hf, ids: IDS };

    const split = scratch();
    await writeOnnxFolder(await readHfModel(exported.unquantized.hf), split, () => {}, 300_000);
    moved = join(scratch(), "moved");
    renameSync(split, moved);
    jobs.moved = { do: "run_onnx", file: await findModelFile(moved), ids: IDS };

    const original = await writeTinyModel(scratch());
    for (const scheme of Object.keys(PEER_SCHEMES)) {
      byPeer[scheme] = scratch();
      jobs[`make ${scheme}`] = { do: "compress", folder: original, output: byPeer[scheme], scheme };
      jobs[scheme] = { do: "run", folder: byPeer[scheme], ids: IDS };
    }
    outcome = await runJobs(scratch(), jobs);
  });

  describe("transformers loads hf, and gives mtcli's logits", () => {
    test.each(NAMES)("%s", (name) => {
      const { problems, logits } = outcome(`hf ${name}`);
      expect(problems).toEqual([]);
      expect(largestGap(logits, exported[name].logits)).toBeLessThan(1e-4);
    });

    test.each([
      ["bfloat16", 0.15],
      ["float16", 0.02],
    ])("computing in %s", (name, rounding) => {
      expect(outcome(name).dtype).toBe(`torch.${name}`);
      expect(largestGap(outcome(name).logits, exported[name].logits)).toBeLessThan(rounding);
    });
  });

  test.each(Object.entries(PEER_SCHEMES))("mtcli reads llm-compressor's %s", async (scheme, encoding) => {
    outcome(`make ${scheme}`);
    expect(Object.keys((await inspect(byPeer[scheme])).encodings)).toContain(encoding);
    expect(largestGap(await mtcliLogits(byPeer[scheme], IDS), outcome(scheme).logits)).toBeLessThan(1e-4);
  });

  describe("onnx passes the checker, and gives mtcli's logits in Python and on WASM", () => {
    test.each(NAMES)("%s", async (name) => {
      const { onnx, logits } = exported[name];
      expect(largestGap(outcome(`onnx ${name}`).logits, logits)).toBeLessThan(1e-4);
      expect(largestGap(await mtcliLogits(onnx, IDS, "wasm"), logits)).toBeLessThan(1e-4);
    });
  });

  describe("transformers.js gives mtcli's greedy text: alone, in a left-padded batch, and for a chat", () => {
    async function expectSameTexts(onnx: string, hf: string) {
      const [chat, ...texts] = await mtcliTexts(hf, [CHAT, ...PROMPTS], 12);
      expect(texts.map((text) => text.length)).toEqual([12, 12, 12]);
      const batches = [[CHAT], ...PROMPTS.map((prompt) => [prompt]), PROMPTS];
      expect(await transformersJsTexts(onnx, batches, 12)).toEqual([[chat], ...texts.map((text) => [text]), texts]);
    }

    test.each([
      ["w4a16, group 32, symmetric", "model_q4.onnx"],
      ["w8a16, group channel, asymmetric", "model_quantized.onnx"],
      ["unquantized", "model.onnx"],
      ["unquantized, tied, bfloat16", "model.onnx"],
      ...["mixed overrides", "mistral", "qwen2", "qwen3"].map((name) => [name, "model_q4.onnx"]),
    ])("%s, from %s", async (name, file) => {
      const { onnx, hf } = exported[name];
      expect(basename((await findModelFile(onnx)) ?? "")).toBe(file);
      await expectSameTexts(onnx, hf);
    });

    test("with external data, after the folder has moved", async () => {
      const { hf, logits } = exported.unquantized;
      expect(readdirSync(join(moved, "onnx"))).toEqual(
        expect.arrayContaining(["model.onnx_data", "model.onnx_data_2"]),
      );
      expect(largestGap(outcome("moved").logits, logits)).toBeLessThan(1e-4);
      expect(largestGap(await mtcliLogits(moved, IDS, "wasm"), logits)).toBeLessThan(1e-4);
      await expectSameTexts(moved, hf);
    });
  });

  test("transformers.js tells stories260K's story", async () => {
    const output = scratch();
    await compress({ model: stories260K, output, modes: [], export: ["onnx"], fidelity: null });
    const [[text]] = await transformersJsTexts(join(output, "onnx"), [["Once upon a time"]], 16);
    expect(text).toMatch(/^, there was a little girl named Lily\./);
  });
});
