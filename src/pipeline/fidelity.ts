import { type Device, openBackend } from "../backends/device.js";
import { dataSchema, fidelitySchema } from "../config/schema.js";
import { validate } from "../config/validate.js";
import { InputError } from "../core/errors.js";
import { statIfThere } from "../core/files.js";
import type { Monitor } from "../core/monitor.js";
import { Tokenizer } from "../data/tokenizer.js";
import { type FidelityScores, requireSameVocabulary, scorePassages } from "../fidelity/check.js";
import { writePassages } from "../fidelity/passages.js";
import { locate } from "../formats/locate.js";
import { type FidelityReport, REPORT_VERSION } from "../report/types.js";
import { ActivationStore } from "../runtime/activations.js";
import { defaultMemoryBudget, openRunner } from "../runtime/open-runner.js";
import { sampleOwnText } from "../runtime/own-text.js";
import type { Runner } from "../runtime/runner.js";
import { readTexts } from "./texts.js";

export interface FidelityOptions extends Monitor {
  /** A Hugging Face folder, an ONNX export, or hf://org/name. So is `candidate`. */
  base: string;
  candidate: string;
  /** Text, JSON Lines or Parquet. Without it, the base model writes the prompts. */
  data?: string;
  /** Default 16. */
  numPrompts?: number;
  /** Tokens in each prompt. Default 512, or the model's context if that is shorter. */
  seqLen?: number;
  /** Default 64. */
  maxNewTokens?: number;
  seed?: number;
  device?: Device;
}

export function fidelityReport(scores: FidelityScores, config: FidelityReport["config"]): FidelityReport {
  return { format_version: REPORT_VERSION, config, ...scores, skipped_count: 0, skipped_examples: [] };
}

/** Ids must mean the same to both models. One that came without a tokenizer is taken on trust. */
async function requireSameTokenizer(runners: readonly Runner[]): Promise<void> {
  const folders = runners.map(({ origin }) => origin.folder);
  for (const folder of folders) if (!(await statIfThere(`${folder}/tokenizer.json`))) return;
  const [first, second] = await Promise.all(folders.map((folder) => Tokenizer.load(folder)));
  if (first.sameVocabulary(second)) return;
  throw new InputError(
    `${folders.join(" and ")} have different tokenizers. Compare a model with one that was made from it.`,
  );
}

/** Measures how closely `candidate` follows `base`, teacher-forced and over the full vocabulary. */
export async function checkFidelity(options: FidelityOptions): Promise<FidelityReport> {
  const { seed = 0, signal } = options;
  const data = validate(
    dataSchema,
    { evaluation: options.data, evaluation_samples: options.numPrompts, seq_len: options.seqLen },
    "data",
  );
  const { max_new_tokens } = validate(fidelitySchema, { max_new_tokens: options.maxNewTokens }, "fidelity");
  const locations = [await locate(options.base, options), await locate(options.candidate, options)];
  const backend = await openBackend(options.device, options);
  const runners: Runner[] = [];
  try {
    const engine = { backend, activations: new ActivationStore(), signal };
    for (const location of locations) runners.push(await openRunner(location, engine, defaultMemoryBudget() / 2));
    const [base, candidate] = runners;
    requireSameVocabulary(base, candidate);
    await requireSameTokenizer(runners);

    const { evaluation, seqLen } = await readTexts(base, data, seed, options);
    const own = { purpose: "evaluation", samples: evaluation.report.samples, seqLen, seed } as const;
    const prompts =
      evaluation.samples ?? (await sampleOwnText(base, backend, own, options)).map((ids) => Int32Array.from(ids));
    const passages = await writePassages(base, prompts, max_new_tokens, options);
    const [scores] = await scorePassages(backend, base, [candidate], passages, seed, options);
    return fidelityReport(scores, {
      base: options.base,
      candidate: options.candidate,
      data: evaluation.report,
      max_new_tokens,
      seed,
    });
  } finally {
    for (const runner of runners) await runner.close();
    await backend.close();
  }
}
