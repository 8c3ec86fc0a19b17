import { RunError } from "../core/errors.js";
import { fingerprint } from "../model/fingerprint.js";
import type { Model } from "../model/model.js";
import type { ModeContext } from "../modes/mode.js";
import type { RunReport } from "../report/types.js";
import { planContext } from "./plan-context.js";
import { type Run, samplesFor } from "./run.js";

export interface Applied {
  model: Model;
  modes: RunReport["modes"];
  /** Whether any mode asked for calibration samples. */
  calibrated: boolean;
}

export async function applyModes(run: Run): Promise<Applied> {
  const { backend, activations, signal, onProgress } = run;
  const applied: Applied = { model: run.start, modes: [], calibrated: false };
  for (const [index, { mode, config }] of run.config.steps.entries()) {
    const { model } = applied;
    const context: ModeContext = {
      ...planContext(run, index),
      backend,
      activations,
      signal,
      onProgress,
      seed: run.config.seed,
      calibration() {
        applied.calibrated = true;
        return samplesFor(run, "calibration");
      },
      training: async () => context.calibration().then((samples) => run.texts.calibration.pool ?? samples),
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
    applied.modes.push({
      mode: mode.name,
      seconds: (performance.now() - start) / 1000,
      details: result.report ?? null,
    });
    await fingerprint(applied.model, { signal }, `The mode ${mode.name} made it: check its settings and its data.`);
  }
  return applied;
}
