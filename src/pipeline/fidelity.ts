import { type Device, openBackend } from "../backends/device.js";
import { dataSchema, fidelitySchema } from "../config/schema.js";
import { validate } from "../config/validate.js";
import { InputError } from "../core/errors.js";
import type { Monitor } from "../core/monitor.js";
import type { ImageOptions } from "../data/examples/source.js";
import { type FidelityScores, scorePassages } from "../fidelity/check.js";
import { writePassages } from "../fidelity/passages.js";
import { requireSameVocabulary } from "../fidelity/vocabulary.js";
import { locate, networkFile } from "../formats/locate.js";
import { type FidelityReport, REPORT_VERSION } from "../report/types.js";
import { ActivationStore } from "../runtime/activations.js";
import { defaultMemoryBudget, openRunner } from "../runtime/open-runner.js";
import { sampleOwnText } from "../runtime/own-text.js";
import type { Runner } from "../runtime/runner.js";
import { readTexts } from "./language/texts.js";
import { checkNetworkFiles } from "./network/fidelity.js";

export interface FidelityOptions extends Monitor {
  /** A Hugging Face folder, a GGUF file, an ONNX export, any .onnx file, or hf://org/name. So is `candidate`. */
  base: string;
  candidate: string;
  /** Text, JSON Lines or Parquet. Without it, the base model writes the prompts. For .onnx files: images or arrays. */
  data?: string;
  /** Default 16. */
  numPrompts?: number;
  /** Tokens in each prompt. Default 512, or the model's context if that is shorter. */
  seqLen?: number;
  /** Default 64. */
  maxNewTokens?: number;
  /** For .onnx files: the keys of `data` that say how images are prepared, and what the outputs hold. */
  examples?: ImageOptions & { outputs?: "auto" | "classes" | "values" };
  seed?: number;
  device?: Device;
}

export function fidelityReport(scores: FidelityScores, config: FidelityReport["config"]): FidelityReport {
  return { format_version: REPORT_VERSION, config, ...scores, skipped_count: 0, skipped_examples: [] };
}

/** Measures how closely `candidate` follows `base`, teacher-forced and over the full vocabulary. */
export async function checkFidelity(options: FidelityOptions): Promise<FidelityReport> {
  const { seed = 0, signal } = options;
  const data = validate(
    dataSchema,
    { ...options.examples, evaluation: options.data, evaluation_samples: options.numPrompts, seq_len: options.seqLen },
    "data",
  );
  const { max_new_tokens } = validate(fidelitySchema, { max_new_tokens: options.maxNewTokens }, "fidelity");
  const files = [options.base, options.candidate].flatMap((path) => networkFile(path) ?? []);
  if (files.length === 1) {
    for (const path of [options.base, options.candidate]) if (!networkFile(path)) await locate(path, options);
    throw new InputError(
      `${files[0]} is no language model, and the other model is one. Compare a model with one made from it.`,
    );
  }
  if (files.length === 2) {
    const engine = await openBackend(options.device, options);
    const checked = await checkNetworkFiles(files, data, seed, engine, options).finally(() => engine.close());
    return fidelityReport(checked.scores, {
      base: options.base,
      candidate: options.candidate,
      data: checked.data,
      max_new_tokens: 0,
      seed,
    });
  }
  const locations = [await locate(options.base, options), await locate(options.candidate, options)];
  const backend = await openBackend(options.device, options);
  const runners: Runner[] = [];
  try {
    const engine = { backend, activations: new ActivationStore(), signal };
    for (const location of locations) runners.push(await openRunner(location, engine, defaultMemoryBudget() / 2));
    const [base, candidate] = runners;
    await requireSameVocabulary(base, candidate);

    const { evaluation, seqLen } = await readTexts(base, data, seed, options);
    const own = { purpose: "evaluation", samples: evaluation.report.samples, seqLen, seed } as const;
    const prompts =
      evaluation.samples ?? (await sampleOwnText(base, backend, own, options)).map((ids) => Int32Array.from(ids));
    const passages = await writePassages(base, prompts, max_new_tokens, options);
    const [{ scores }] = await scorePassages(backend, base, [candidate], passages, seed, options);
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
