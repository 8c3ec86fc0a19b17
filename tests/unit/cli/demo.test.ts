import { execFile } from "node:child_process";
import { join, resolve } from "node:path";
import { promisify } from "node:util";
import { expect, it } from "vitest";
import { readJson } from "../../support/runs.js";
import { scratchFolders } from "../../support/scratch.js";

const scratch = scratchFolders();

it("prunes, distills, quantizes and checks the packaged model from any folder, and shows both texts", async () => {
  const cwd = scratch();
  const shorter = ["data.samples=48", "data.evaluation_samples=4", "distill.training_tokens=4e3"];
  const main = resolve(import.meta.dirname, "../../../dist/cli/main.js");
  const { stdout } = await promisify(execFile)(process.execPath, [main, "demo", ...shorter], { cwd });

  const report = readJson(join(cwd, "out/demo/report.json"));
  expect(report.modes.map(({ mode }: { mode: string }) => mode)).toEqual(["prune", "distill", "quantize"]);
  expect(report.result.weight_bytes).toBeLessThan(0.3 * report.model.weight_bytes);
  // Guessing among its 1,024 tokens would give 1,024.
  expect(report.fidelity.hf.prefill.perplexity.base).toBeLessThan(40);
  expect(report.fidelity.hf.overall.kl.mean).toBeLessThan(0.25);
  for (const label of ["Before", "After"])
    expect(stdout).toMatch(new RegExp(`${label}: The government of the United States.{40}`));
});
