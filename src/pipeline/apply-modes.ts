import { RunError } from "../core/errors.js";
import { fingerprint } from "../model/fingerprint.js";
import type { Model } from "../model/model.js";
import type { ModeContext, ScoreFunction, TrainedDraft } from "../modes/mode.js";
import type { RunReport } from "../report/types.js";
import type { Share } from "../runtime/share.js";
import { planContext } from "./plan-context.js";
import type { Run } from "./run.js";

export interface Applied {
  model: Model;
  modes: RunReport["modes"];
  /** Whether any mode asked for calibration samples. */
  calibrated: boolean;
  draft?: TrainedDraft;
}

/** With `shared`, it ends in ShareDone within the mode at that step. */
export async function applyModes(
  run: Run,
  score?: ScoreFunction,
  shared?: { step: number; share: Share },
): Promise<Applied> {
  const { backend, activations, signal, onProgress, workload } = run;
  const applied: Applied = { model: workload.start, modes: [], calibrated: false };
  const used = <Data>(data: Data): Data => {
    applied.calibrated = true;
    return data;
  };
  for (const [index, { mode, config }] of run.config.steps.entries()) {
    const { model } = applied;
    const context: ModeContext = {
      ...planContext(run, index),
      backend,
      activations,
      signal,
      onProgress,
      seed: run.config.seed,
      score,
      share: shared?.step === index ? shared.share : undefined,
      calibration: () => used(workload.calibration(run)),
      training: () => used(workload.training(run)),
      examples: () => used(workload.facts.examples()),
      openStage: async (...inputs) => context.namedStage(mode.name, config, await fingerprint(model), inputs),
      namedStage: (name, ...inputs) => run.folder.stage(name, [backend.name, inputs]),
    };
    const start = performance.now();
    const result = await mode.apply(model, config, context);
    signal?.throwIfAborted();
    if (!result?.model?.blocks)
      throw new RunError(`The mode ${mode.name} gave no model. Its apply must return { model }.`);
    const record = { mode: mode.name, config, state: result.state ?? null };
    applied.model = { ...result.model, history: [...model.history, record] };
    applied.draft = result.draft;
    applied.modes.push({
      mode: mode.name,
      seconds: (performance.now() - start) / 1000,
      details: result.report ?? null,
    });
    await fingerprint(applied.model, { signal }, `The mode ${mode.name} made it: check its settings and its data.`);
  }
  return applied;
}
