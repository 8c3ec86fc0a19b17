import { join } from "node:path";
import type { FidelityConfig } from "../../config/schema.js";
import type { Excerpt } from "../../fidelity/breakdown.js";
import { type Comparison, scorePassages } from "../../fidelity/check.js";
import { writePassages } from "../../fidelity/passages.js";
import { locate } from "../../formats/locate.js";
import type { FidelityReport } from "../../report/types.js";
import { ModelRunner } from "../../runtime/model-runner.js";
import { openRunner } from "../../runtime/open-runner.js";
import type { Runner } from "../../runtime/runner.js";
import { fidelityReport } from "../fidelity.js";
import { type LanguageRun, samplesFor, stageOfOriginal } from "./run.js";

export interface Checked {
  /** Both by format. */
  reports: Record<string, FidelityReport>;
  excerpts: Record<string, Excerpt[]>;
}

/** Compares each export, as it is read back from the disk, with the original. */
export async function checkExports(run: LanguageRun, { max_new_tokens }: FidelityConfig): Promise<Checked> {
  const { config, folder, original, memoryBudget } = run;
  const prompts = await samplesFor(run, "evaluation");
  const passageStage = await stageOfOriginal(run, "passages", [prompts, max_new_tokens]);
  const passages = await passageStage.remember("passages", () =>
    writePassages(new ModelRunner(original, run, memoryBudget), prompts, max_new_tokens, run),
  );

  const paths = config.export.map((format) => join(folder.path, format));
  const score = async (): Promise<Comparison[]> => {
    const share = memoryBudget / (1 + paths.length);
    const candidates: Runner[] = [];
    try {
      for (const path of paths) candidates.push(await openRunner(await locate(path), run, share));
      return await scorePassages(
        run.backend,
        new ModelRunner(original, run, share),
        candidates,
        passages,
        config.seed,
        run,
      );
    } finally {
      for (const candidate of candidates) await candidate.close();
    }
  };
  const inputs = [passages, config.seed, config.export, await folder.keyOf(config.export[0])];
  const compared = await (await stageOfOriginal(run, "fidelity", inputs)).remember("comparisons", score);
  const settings = { data: run.texts.evaluation.report, max_new_tokens, seed: config.seed };
  const reports = Object.fromEntries(
    config.export.map((format, index) => [
      format,
      fidelityReport(compared[index].scores, {
        base: config.teacher ?? config.model,
        candidate: paths[index],
        ...settings,
      }),
    ]),
  );
  const excerpts = Object.fromEntries(config.export.map((format, index) => [format, compared[index].excerpts]));
  return { reports, excerpts };
}
