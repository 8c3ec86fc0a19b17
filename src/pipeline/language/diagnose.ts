import { join } from "node:path";
import { InputError } from "../../core/errors.js";
import { startTask } from "../../core/monitor.js";
import { Tokenizer } from "../../data/tokenizer.js";
import type { Excerpt } from "../../fidelity/breakdown.js";
import { type LayerError, measureLayerErrors } from "../../fidelity/layer-errors.js";
import { measureDecoding } from "../../fidelity/speed.js";
import { locate } from "../../formats/locate.js";
import { fingerprint } from "../../model/fingerprint.js";
import type { LanguageModel } from "../../model/language-model.js";
import { spellExcerpt } from "../../report/excerpts.js";
import type { Diagnosis, TextExcerpt } from "../../report/types.js";
import { ModelRunner } from "../../runtime/model-runner.js";
import { openRunner } from "../../runtime/open-runner.js";
import type { Runner } from "../../runtime/runner.js";
import { type LanguageRun, samplesFor, stageOfOriginal } from "./run.js";

/** Enough to tell which layers add the error, at a small share of the check's cost. */
const WINDOWS = 4;
const WINDOW_TOKENS = 256;

/** Above these tokens a second a step is mostly JavaScript, and whichever model goes first pays for its warm-up. */
const WARM_UP_MATTERS = 100;

async function layerErrors(
  run: LanguageRun,
  model: LanguageModel,
  prompts: readonly Int32Array[],
): Promise<LayerError[]> {
  // A rotated stream cannot be set beside the original's.
  if (!run.aligned || model.history.some(({ mode }) => mode === "rotate")) return [];
  const windows = prompts.slice(0, WINDOWS).map((prompt) => prompt.subarray(0, WINDOW_TOKENS));
  const stage = await stageOfOriginal(run, "layer-errors", [windows, await fingerprint(model), model.lineage]);
  return stage.remember("errors", () => measureLayerErrors(run, run.original, model, windows));
}

/** The original is timed anew with each set of exports: a ratio means little unless the machine was in one state. */
async function speeds(run: LanguageRun, prompt: Int32Array): Promise<Diagnosis["tokens_per_second"]> {
  const { config, folder, memoryBudget } = run;
  const stage = await stageOfOriginal(run, "speed", [config.export, await folder.keyOf(config.export[0])]);
  return stage.remember("speeds", async () => {
    const advance = startTask(run, "Timing", 1 + config.export.length, "models");
    const time = async (runner: Runner): Promise<number> => {
      const speed = await measureDecoding(runner, prompt).finally(() => runner.close());
      advance();
      return speed;
    };
    const base = new ModelRunner(run.original, run, memoryBudget);
    let original = await time(base);
    const exports: Record<string, number> = {};
    for (const format of config.export)
      exports[format] = await time(await openRunner(await locate(join(folder.path, format)), run, memoryBudget));
    if (original > WARM_UP_MATTERS) original = Math.max(original, await measureDecoding(base, prompt));
    return { original, exports };
  });
}

async function spell({ original }: LanguageRun, excerpts: readonly Excerpt[]): Promise<TextExcerpt[]> {
  if (excerpts.length === 0) return [];
  try {
    const tokenizer = await Tokenizer.load(original.origin.folder);
    return excerpts.map((excerpt) => spellExcerpt(excerpt, tokenizer));
  } catch (error) {
    // A model that writes its own text needs no tokenizer, so the lack of one must not fail the run.
    if (error instanceof InputError) return [];
    throw error;
  }
}

/** Measures what the report shows beside the fidelity check. `model` is the result of the modes. */
export async function diagnose(
  run: LanguageRun,
  model: LanguageModel,
  excerpts: readonly Excerpt[],
): Promise<Diagnosis> {
  const prompts = await samplesFor(run, "evaluation");
  return {
    layer_errors: await layerErrors(run, model, prompts),
    tokens_per_second: await speeds(run, prompts[0]),
    excerpts: await spell(run, excerpts),
  };
}
