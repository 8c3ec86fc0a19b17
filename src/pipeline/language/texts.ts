import { type DataConfig, EXAMPLE_KEYS, TEXT_DEFAULTS } from "../../config/schema.js";
import { ConfigError, InputError } from "../../core/errors.js";
import type { Monitor } from "../../core/monitor.js";
import { loadCorpus, type TextUse } from "../../data/corpus.js";
import { Tokenizer } from "../../data/tokenizer.js";
import type { Origin } from "../../model/language-model.js";
import type { TextReport } from "../../report/types.js";

const DEFAULT_SEQ_LEN = 512;

/** With no `samples`, the model is to write as many as `report` says. */
export interface Text {
  samples?: Int32Array[];
  /** Of calibration text from a file: all that training may use. */
  pool?: Int32Array[];
  report: TextReport;
}

export interface Texts {
  seqLen: number;
  calibration: Text;
  evaluation: Text;
}

/** Reads and checks the data files. Needs the model's tokenizer only if there are any. */
export async function readTexts(
  { origin, vocabSize }: { origin: Origin; vocabSize: number },
  data: DataConfig,
  seed: number,
  monitor: Monitor,
): Promise<Texts> {
  const foreign = EXAMPLE_KEYS.find((key) => data[key] !== undefined);
  if (foreign)
    throw new ConfigError(`data.${foreign} is for imported ONNX models. A language model takes text, so leave it out.`);
  const { samples = TEXT_DEFAULTS.samples, evaluation_samples: evaluationSamples = TEXT_DEFAULTS.evaluation_samples } =
    data;
  const seqLen = data.seq_len ?? Math.min(DEFAULT_SEQ_LEN, origin.contextLength);
  if (seqLen > origin.contextLength) {
    throw new ConfigError(`data.seq_len is ${seqLen}, past the model's context. Use ${origin.contextLength} or less.`);
  }
  const options = {
    calibration: data.calibration ?? undefined,
    evaluation: data.evaluation ?? undefined,
    samples,
    evaluationSamples,
    seqLen,
    seed,
  };
  const hasFiles = options.calibration ?? options.evaluation;
  const corpus = hasFiles ? await loadCorpus(await Tokenizer.load(origin.folder), options, monitor) : {};

  const text = (
    found: { samples: Int32Array[]; pool?: Int32Array[]; use: TextUse } | undefined,
    count: number,
  ): Text => {
    if (!found) return { report: { samples: count, tokens: count * seqLen } };
    for (const sample of found.pool ?? found.samples) requireKnownTokens(sample, vocabSize, found.use.file);
    return { samples: found.samples, pool: found.pool, report: found.use };
  };
  return {
    seqLen,
    calibration: text(corpus.calibration, samples),
    evaluation: text(corpus.evaluation, evaluationSamples),
  };
}

export function requireKnownTokens(ids: ArrayLike<number>, vocabSize: number, source: string): void {
  const unknown = Array.from(ids).filter((id) => !(Number.isInteger(id) && id >= 0 && id < vocabSize));
  if (unknown.length === 0) return;
  throw new InputError(
    `${source} has the token id ${unknown[0]}, but the model has ${vocabSize} tokens. Use the tokenizer that belongs to the model.`,
  );
}
