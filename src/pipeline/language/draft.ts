/** What a run does for `speculative` before its modes and after them. */
import { join, resolve } from "node:path";
import type { RunConfig } from "../../config/schema.js";
import { hashOf } from "../../core/hash.js";
import { type Monitor, warn } from "../../core/monitor.js";
import { VERSION } from "../../core/version.js";
import { type DraftData, readDraftData } from "../../data/draft-data.js";
import { Tokenizer } from "../../data/tokenizer.js";
import { measureAcceptance } from "../../fidelity/acceptance.js";
import { draftLayouts, writeDraft } from "../../formats/draft/folder.js";
import { headRows } from "../../model/drafts/spec.js";
import type { LanguageModel } from "../../model/language-model.js";
import type { TrainedDraft } from "../../modes/mode.js";
import { type SpeculativeConfig, usableTokens } from "../../modes/speculative/config.js";
import type { DraftReport } from "../../report/types.js";
import { signatureOf } from "../../runtime/drafts/signature.js";
import { ModelRunner } from "../../runtime/model-runner.js";
import { readTextModel, withinOneDocument } from "../../runtime/text-model.js";
import { elementCount } from "../../tensor/tensor.js";
import { openDraft } from "../open-draft.js";
import type { Run } from "../run.js";
import { requireKnownTokens } from "./texts.js";

export const DRAFT_FOLDER = "draft";

/** Undefined in a run that trains no draft. */
export function draftSettings({ steps }: RunConfig): SpeculativeConfig | undefined {
  return steps.find(({ mode }) => mode.name === "speculative")?.config as SpeculativeConfig | undefined;
}

export async function draftDataOf(
  config: RunConfig,
  { origin, head }: LanguageModel,
  seqLen: number,
  monitor: Monitor,
): Promise<DraftData | undefined> {
  const settings = draftSettings(config);
  if (!settings) return undefined;
  const options = {
    calibration: config.data.calibration ?? undefined,
    evaluation: config.data.evaluation ?? undefined,
    responses: settings.responses,
    tokens: usableTokens(settings),
    evaluationPrompts: settings.evaluation_prompts,
    seqLen,
    seed: config.seed,
  };
  const data = await readDraftData(await Tokenizer.load(origin.folder), options, monitor);
  const { training, evaluation } = data;
  for (const { ids } of training.samples ?? training.prompts ?? [])
    requireKnownTokens(ids, head.spec.vocabSize, String(options.calibration));
  for (const ids of evaluation?.prompts ?? []) requireKnownTokens(ids, head.spec.vocabSize, String(evaluation?.file));
  return data;
}

/** Writes the draft, and measures it as it is read back from the disk. */
export async function finishDraft(run: Run, target: LanguageModel, draft: TrainedDraft): Promise<DraftReport> {
  const { config, folder, backend, memoryBudget } = run;
  const { max_new_tokens, min_acceptance } = draftSettings(config) as SpeculativeConfig;
  const { spec, prompts } = draft;
  const runner = new ModelRunner(target, run, memoryBudget);
  const text = withinOneDocument(await readTextModel(runner));
  const signature = await signatureOf(runner, text.tokenizer, spec);
  const targetPath = config.export.includes("hf") ? resolve(folder.path, "hf") : null;
  await folder.publish(DRAFT_FOLDER, hashOf([VERSION, spec, signature]), (to) =>
    writeDraft(to, draft, { target, targetPath, signature }),
  );

  const path = join(folder.path, DRAFT_FOLDER);
  const host = { target: runner, backend, cacheBytes: 0 };
  const drafts = [await openDraft(path, undefined, host, run), await openDraft("ngram", spec.guesses, host, run)];
  const [alone, own, ngram] = await measureAcceptance(text, drafts, prompts, max_new_tokens, run);
  if (own.tokens === 0)
    warn(
      run,
      "The model ends every prompt at once, so the draft could not be measured. Give others in data.evaluation.",
    );
  if (own.identical_outputs < prompts.length) {
    warn(
      run,
      `With the draft, ${prompts.length - own.identical_outputs} of ${prompts.length} greedy outputs differ from the ` +
        "model's own. Rounding can settle a near tie otherwise when several tokens share a pass.",
    );
  }
  const source = run.workload.facts.draftData?.evaluation;
  const layouts = Object.entries(draftLayouts(spec, target).paths).map(([name, inner]) => [name, join(path, inner)]);
  return {
    method: spec.kind,
    path,
    layouts: Object.fromEntries(layouts),
    parameters: Object.values(draft.weights).reduce((sum, { shape }) => sum + elementCount(shape), 0),
    taps: spec.taps,
    draft_vocab_size: headRows(spec),
    prompts: {
      samples: prompts.length,
      tokens: prompts.reduce((sum, { length }) => sum + length, 0),
      ...(source && { file: source.file, held_out: source.heldOut }),
    },
    max_new_tokens,
    ...own,
    tokens_per_second_without: alone.tokens_per_second,
    speedup: own.tokens_per_second / alone.tokens_per_second,
    ngram,
    gate: min_acceptance ? { min_acceptance, passed: own.acceptance_length >= min_acceptance } : null,
  };
}
