import { execFile } from "node:child_process";
import { readFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { promisify } from "node:util";
import { beforeAll, describe, expect, test } from "vitest";
import type { RunReport } from "../../src/index.js";
import { scratchFolders } from "../support/scratch.js";
import { dataFolder, python, smolLM2, unavailable } from "./environment.js";
import { transformersJsTexts } from "./generation.js";

const scratch = scratchFolders();
const [calibration, evaluation] = ["calibration", "evaluation"].map((use) =>
  join(dataFolder, `text/wikitext2-${use}.txt`),
);

/** Half of the benchmark's, as five models go through them. */
const WINDOWS = "8";

describe.skipIf(unavailable)("SmolLM2 at w4a16 in groups of 64, on 32 × 512 tokens of WikiText-2", () => {
  let output: string;
  let report: RunReport;
  let judged: Record<string, { kl: number; perplexity: number }>;

  beforeAll(async () => {
    output = scratch();
    await promisify(execFile)(process.execPath, [
      resolve(import.meta.dirname, "../../dist/cli/main.js"),
      ...["compress", `model=${smolLM2}`, `output=${output}`, "modes=[quantize]", "export=[hf,onnx]"],
      ...["quantize.scheme=w4a16", "quantize.group_size=64", "data.samples=32", "data.seq_len=512"],
      ...[`data.calibration=${calibration}`, `data.evaluation=${evaluation}`, `data.evaluation_samples=${WINDOWS}`],
      "fidelity.max_new_tokens=4",
    ]);
    report = JSON.parse(readFileSync(join(output, "report.json"), "utf8"));
    const exports = [join(output, "hf"), join(output, "onnx/onnx/model_q4.onnx")];
    const [original, hf, onnx] = await python("score.py", smolLM2, evaluation, WINDOWS, "512", ...exports);
    judged = { original, hf, onnx };
  });

  test.for(["hf", "onnx"])(
    "%s: stock runtimes find a KL of at most 0.12, and mtcli the same",
    async (format, { annotate }) => {
      const { kl, perplexity } = judged[format];
      const own = report.fidelity?.[format].prefill?.kl.mean ?? Number.NaN;
      await annotate(`KL ${kl} (mtcli: ${own}); perplexity ${perplexity}, from ${judged.original.perplexity}`);
      expect(kl).toBeLessThanOrEqual(0.12);
      expect(Math.abs(own / kl - 1)).toBeLessThan(0.02);
    },
  );

  test("transformers.js answers a chat", async () => {
    const chat = [{ role: "user", content: "What is the capital of France?" }];
    const [[answer]] = await transformersJsTexts(join(output, "onnx"), [[chat]], 24);
    expect(answer).toContain("Paris");
  });
});
