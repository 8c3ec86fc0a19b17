import type { Backend } from "../backends/backend.js";
import type { Monitor } from "../core/monitor.js";
import { readSpecialIds } from "../formats/hf/companions.js";
import { completePrompts, randomSampler } from "./generate.js";
import type { Runner } from "./runner.js";

export interface OwnTextOptions {
  /** Also names the random stream, so that the two kinds never come out alike. */
  purpose: "calibration" | "evaluation";
  /** Another random stream, for text that is written in several batches. */
  stream?: string;
  samples: number;
  seqLen: number;
  seed: number;
}

/** Text that the model writes from its start token, at temperature 1, running on past the end of each document. */
export async function sampleOwnText(
  runner: Runner,
  backend: Backend,
  { purpose, stream = purpose, samples, seqLen, seed }: OwnTextOptions,
  monitor: Monitor,
): Promise<number[][]> {
  const { start, stops } = await readSpecialIds(runner.origin);
  const first = [start, ...stops].find((id) => id !== undefined && id >= 0 && id < runner.vocabSize) ?? 0;
  const prompts = Array.from({ length: samples }, () => [first]);
  const continuation = { maxNewTokens: seqLen - 1, sampler: randomSampler(backend, 1, seed, stream), stops: [] };
  return completePrompts(runner, prompts, continuation, monitor, `Sampling ${purpose} text`);
}
