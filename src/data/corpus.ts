import { resolve } from "node:path";
import { InputError } from "../core/errors.js";
import { type Monitor, note, warn } from "../core/monitor.js";
import { Random } from "../tensor/random.js";
import { overlappingWindows } from "./overlap.js";
import { readTokenStream, type TokenStream } from "./token-stream.js";
import type { Tokenizer } from "./tokenizer.js";

export interface CorpusOptions {
  calibration?: string;
  evaluation?: string;
  samples: number;
  evaluationSamples: number;
  seqLen: number;
  seed: number;
  /** How much of each file to read at most. By default 16 MB, or more when the samples need it. */
  maxBytes?: number;
}

/** What was taken from a file, as report.json shows it. */
export interface TextUse {
  file: string;
  /** Documents and tokens in what was read. */
  documents: number;
  available_tokens: number;
  samples: number;
  /** Tokens in the samples. */
  tokens: number;
  /** Set when the evaluation samples come from the calibration file. */
  held_out?: boolean;
  /** Set when the file is past the size limit: the share of it that was read. */
  fraction_read?: number;
  /** Set when calibration windows were left out for sharing text with an evaluation sample. */
  overlapping_windows?: number;
}

export interface Corpus {
  calibration?: {
    samples: Int32Array[];
    /** Every window that is neither evaluation nor overlaps it, in seeded order. It starts with `samples`. */
    pool: Int32Array[];
    use: TextUse;
  };
  evaluation?: { samples: Int32Array[]; use: TextUse };
}

const MAX_BYTES = 16e6;
/** Twice what English takes, so that a large request still finds enough tokens. */
const BYTES_PER_TOKEN = 8;
const FEWEST_TO_HOLD_OUT = 4;

/** Cuts the calibration and evaluation files into windows of tokens, and chooses samples that do not overlap. */
export async function loadCorpus(tokenizer: Tokenizer, options: CorpusOptions, monitor: Monitor): Promise<Corpus> {
  const read = (file: string, key: string, samples: number): Promise<TokenStream> => {
    const bytes = options.maxBytes ?? Math.max(MAX_BYTES, BYTES_PER_TOKEN * samples * options.seqLen);
    return readTokenStream(tokenizer, file, key, { bytes, seed: options.seed }, monitor);
  };
  const { calibration: calibrationFile, evaluation: evaluationFile, samples, evaluationSamples } = options;
  const calibrationText =
    calibrationFile === undefined
      ? undefined
      : await read(calibrationFile, "data.calibration", samples + evaluationSamples);
  let evaluationText: TokenStream | undefined;
  if (evaluationFile !== undefined) {
    const samePath = calibrationFile !== undefined && resolve(calibrationFile) === resolve(evaluationFile);
    evaluationText = samePath ? calibrationText : await read(evaluationFile, "data.evaluation", evaluationSamples);
  }

  if (!calibrationText) return evaluationText ? { evaluation: spreadSamples(evaluationText, options, monitor) } : {};
  if (!evaluationText) return holdOut(calibrationText, options, monitor);
  if (sameIds(calibrationText.ids, evaluationText.ids)) {
    note(monitor, "data.evaluation has the same text as data.calibration, so it is treated as not given.");
    return holdOut(calibrationText, options, monitor);
  }
  const evaluation = spreadSamples(evaluationText, options, monitor);
  return { calibration: calibrationApartFrom(evaluation.samples, calibrationText, options, monitor), evaluation };
}

/** Full windows at an even stride, whatever the seed, so that another tool can score the very same tokens. */
function spreadSamples(text: TokenStream, options: CorpusOptions, monitor: Monitor): NonNullable<Corpus["evaluation"]> {
  const windows = cutWindows(text.ids, options.seqLen);
  const full = windows.filter((window) => window.length === options.seqLen);
  const candidates = full.length > 0 ? full : windows;
  const stride = Math.max(1, Math.floor(candidates.length / options.evaluationSamples));
  const samples = candidates.filter((_, index) => index % stride === 0).slice(0, options.evaluationSamples);
  const use = describeUse(text, samples);
  if (samples.length < options.evaluationSamples) {
    warn(monitor, shortfall(use, "data.evaluation_samples", options.evaluationSamples));
  }
  return { samples, use };
}

function holdOut(text: TokenStream, options: CorpusOptions, monitor: Monitor): Corpus {
  const windows = cutWindows(text.ids, options.seqLen);
  if (windows.length < FEWEST_TO_HOLD_OUT) return { calibration: drawSamples(text, windows, options, monitor) };
  const count = Math.min(options.evaluationSamples, Math.max(1, Math.floor(windows.length / 8)));
  const samples = seededOrder(windows, options, "data/hold-out").slice(0, count);
  const heldOut = new Set(samples);
  const rest = windows.filter((window) => !heldOut.has(window));
  return {
    calibration: drawSamples(text, rest, options, monitor),
    evaluation: { samples, use: { ...describeUse(text, samples), held_out: true } },
  };
}

function calibrationApartFrom(
  evaluation: readonly Int32Array[],
  text: TokenStream,
  options: CorpusOptions,
  monitor: Monitor,
): NonNullable<Corpus["calibration"]> {
  const windows = cutWindows(text.ids, options.seqLen);
  const overlapping = overlappingWindows(text.ids, options.seqLen, evaluation);
  const rest = windows.filter((_, index) => !overlapping.has(index));
  const dropped = windows.length - rest.length;
  if (rest.length === 0) {
    throw new InputError(
      `Every window of ${text.file} shares text with the evaluation samples of ${options.evaluation}. ` +
        "Give different text in data.calibration, or leave out data.evaluation to have a part held out.",
    );
  }
  if (dropped > 0) {
    warn(
      monitor,
      `Calibration leaves out ${dropped} of the ${windows.length} windows of ${text.file}: ` +
        `they share text with the evaluation samples of ${options.evaluation}.`,
    );
  }
  const calibration = drawSamples(text, rest, options, monitor);
  if (dropped > 0) calibration.use.overlapping_windows = dropped;
  return calibration;
}

function drawSamples(
  text: TokenStream,
  windows: readonly Int32Array[],
  options: CorpusOptions,
  monitor: Monitor,
): NonNullable<Corpus["calibration"]> {
  const pool = seededOrder(windows, options, "data/calibration");
  const samples = pool.slice(0, options.samples);
  const use = describeUse(text, samples);
  if (samples.length < options.samples) warn(monitor, shortfall(use, "data.samples", options.samples));
  return { samples, pool, use };
}

/** A last window of one token is left out: it has nothing to predict. */
function cutWindows(ids: Int32Array, seqLen: number): Int32Array[] {
  const windows: Int32Array[] = [];
  for (let start = 0; start + 1 < ids.length; start += seqLen) windows.push(ids.slice(start, start + seqLen));
  return windows;
}

/** Shuffled, with the short window last. */
function seededOrder(windows: readonly Int32Array[], options: CorpusOptions, stream: string): Int32Array[] {
  return new Random(options.seed, stream).shuffled(windows).sort((a, b) => b.length - a.length);
}

function sameIds(a: Int32Array, b: Int32Array): boolean {
  return a.length === b.length && a.every((id, index) => id === b[index]);
}

function describeUse(text: TokenStream, samples: readonly Int32Array[]): TextUse {
  return {
    file: text.file,
    documents: text.documents,
    available_tokens: text.ids.length,
    samples: samples.length,
    tokens: samples.reduce((sum, sample) => sum + sample.length, 0),
    ...(text.fraction < 1 && { fraction_read: text.fraction }),
  };
}

function shortfall(use: TextUse, key: string, wanted: number): string {
  return (
    `${use.file} gives only ${use.samples} of the ${wanted} samples that ${key} asks for, so ` +
    `${use.tokens.toLocaleString("en-US")} tokens are used. Give more text, or lower ${key} or data.seq_len.`
  );
}
