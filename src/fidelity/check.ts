import type { Backend } from "../backends/backend.js";
import { InputError } from "../core/errors.js";
import { type Monitor, startTask } from "../core/monitor.js";
import { damagedModel } from "../runtime/logprobs.js";
import type { Runner } from "../runtime/runner.js";
import type { Floats } from "../tensor/tensor.js";
import {
  type Excerpt,
  klByPosition,
  type PositionBin,
  type ScoredPassage,
  type TokenAccuracy,
  tokenAccuracy,
  worstExcerpts,
} from "./breakdown.js";
import { comparePositions, type PositionScore, type TokenScore } from "./metrics.js";
import type { Passage } from "./passages.js";
import { type Bands, bandsOf, type PhaseSummary, summarize } from "./summary.js";

export interface FidelityScores {
  /** The prompts' own tokens. */
  prefill: PhaseSummary | null;
  /** The base model's greedy continuations. */
  generation: PhaseSummary | null;
  overall: PhaseSummary;
  /** Of `overall`. */
  bands: Bands;
  /** The candidate's, on the prompts' own tokens. */
  token_accuracy: TokenAccuracy | null;
  kl_by_position: PositionBin[];
  /** Of an imported model. Unless one is of classes, only these say how close it is, and `overall` does not. */
  outputs?: OutputScore[];
  /** Of an imported model, where there are labels. */
  accuracy?: { base: number; candidate: number; n: number };
}

export interface OutputScore {
  name: string;
  kind: "classes" | "values";
  /** ‖candidate − base‖ / ‖base‖ over all examples. */
  relative_error: number;
  /** The share of batches in which its shape differed. Those are not in the error. */
  other_shape?: number;
}

export interface Comparison {
  scores: FidelityScores;
  excerpts: Excerpt[];
}

/** Teacher-forced: every model scores the same tokens by the same code. Gives one result for each candidate. */
export async function scorePassages(
  backend: Backend,
  base: Runner,
  candidates: readonly Runner[],
  passages: readonly Passage[],
  seed: number,
  monitor: Monitor,
): Promise<Comparison[]> {
  const inputs = passages.map(({ tokens }) => Int32Array.from(tokens.slice(0, -1)));
  const total = inputs.reduce((sum, { length }) => sum + length, 0);
  const advance = startTask(monitor, "Checking fidelity", total, "tokens");
  const [baseLogits, ...candidateLogits] = [base, ...candidates].map((runner) =>
    runner.logits(inputs)[Symbol.asyncIterator](),
  );
  const scored = candidates.map(() => passages.map((passage): ScoredPassage => ({ ...passage, scores: [] })));

  for (const [place, { tokens, firstScored }] of passages.entries()) {
    for (let next = 1; next < tokens.length; ) {
      const logits: Floats = (await baseLogits.next()).value;
      const actual = Int32Array.from(tokens.slice(next, next + logits.shape[0]));
      for (const [index, candidate] of candidateLogits.entries()) {
        const compared = await comparePositions(backend, logits, (await candidate.next()).value, actual);
        for (const [offset, score] of compared.entries()) {
          requireFinite(score, base, candidates[index]);
          if (next + offset >= firstScored) scored[index][place].scores.push(score);
        }
      }
      next += actual.length;
      advance(actual.length);
    }
  }
  // Lets each runner free what it holds.
  for (const logits of [baseLogits, ...candidateLogits]) await logits.next();

  return scored.map((own) => ({ scores: summarizePassages(own, seed), excerpts: worstExcerpts(own) }));
}

function summarizePassages(passages: readonly ScoredPassage[], seed: number): FidelityScores {
  const promptCount = (passages.at(-1)?.prompt ?? -1) + 1;
  const byPrompt = (): TokenScore[][] => Array.from({ length: promptCount }, () => []);
  const [prefill, generation] = [byPrompt(), byPrompt()];
  for (const { prompt, promptLength, firstScored, scores } of passages) {
    for (const [offset, score] of scores.entries())
      (firstScored + offset < promptLength ? prefill : generation)[prompt].push(score);
  }
  const both = prefill.map((own, prompt) => own.concat(generation[prompt]));
  const overall = summarize(both, seed);
  if (!overall) throw new InputError("The evaluation text has no token to compare. Give a longer text.");
  return {
    prefill: summarize(prefill, seed),
    generation: summarize(generation, seed),
    overall,
    bands: bandsOf(overall),
    token_accuracy: tokenAccuracy(prefill.flat()),
    kl_by_position: klByPosition(passages),
  };
}

function requireFinite({ kl, baseNll }: PositionScore, base: Runner, candidate: Runner): void {
  if (!Number.isFinite(kl)) throw damagedModel(Number.isFinite(baseNll) ? candidate : base);
}
