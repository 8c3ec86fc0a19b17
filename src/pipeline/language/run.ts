import { readSpecialIds } from "../../formats/hf/companions.js";
import { fingerprint } from "../../model/fingerprint.js";
import type { LanguageModel } from "../../model/language-model.js";
import { ModelRunner } from "../../runtime/model-runner.js";
import { type OwnTextOptions, sampleOwnText } from "../../runtime/own-text.js";
import type { Stage } from "../../runtime/stage.js";
import type { Run } from "../run.js";
import type { Texts } from "./texts.js";

export interface LanguageRun extends Run {
  readonly original: LanguageModel;
  readonly texts: Texts;
  /** Whether the model's layers and channels, or else its lineage, are counted in the original's. */
  readonly aligned: boolean;
}

/** A stage for work that the original model does, which also depends on its context and its special tokens. */
export async function stageOfOriginal(
  { folder, backend, original }: LanguageRun,
  name: string,
  inputs: unknown,
): Promise<Stage> {
  const { origin } = original;
  return folder.stage(name, [
    backend.name,
    await fingerprint(original),
    origin.contextLength,
    await readSpecialIds(origin),
    inputs,
  ]);
}

/** The samples from a file, or else those that the original model writes, once for this run folder. */
export async function samplesFor(run: LanguageRun, purpose: OwnTextOptions["purpose"]): Promise<Int32Array[]> {
  const { samples, report } = run.texts[purpose];
  if (samples) return samples;
  const options = { purpose, samples: report.samples, seqLen: run.texts.seqLen, seed: run.config.seed };
  const stage = await stageOfOriginal(run, `${purpose}-text`, options);
  const written = await stage.remember("tokens", () =>
    sampleOwnText(new ModelRunner(run.original, run, run.memoryBudget), run.backend, options, run),
  );
  return written.map((ids) => Int32Array.from(ids));
}
