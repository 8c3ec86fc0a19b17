import type { Backend } from "../backends/backend.js";
import { InputError, RunError } from "../core/errors.js";
import { type Monitor, startTask } from "../core/monitor.js";
import type { Runner } from "../runtime/runner.js";
import type { Floats } from "../tensor/tensor.js";
import { comparePositions, type PositionScore } from "./metrics.js";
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
}

/** Teacher-forced: every model scores the same tokens by the same code. Gives one result for each candidate. */
export async function scorePassages(
  backend: Backend,
  base: Runner,
  candidates: readonly Runner[],
  passages: readonly Passage[],
  seed: number,
  monitor: Monitor,
): Promise<FidelityScores[]> {
  const inputs = passages.map(({ tokens }) => Int32Array.from(tokens.slice(0, -1)));
  const total = inputs.reduce((sum, { length }) => sum + length, 0);
  const advance = startTask(monitor, "Checking fidelity", total, "tokens");
  const [baseLogits, ...candidateLogits] = [base, ...candidates].map((runner) =>
    runner.logits(inputs)[Symbol.asyncIterator](),
  );
  const promptCount = (passages.at(-1)?.prompt ?? -1) + 1;
  const byPrompt = (): PositionScore[][] => Array.from({ length: promptCount }, () => []);
  const scores = candidates.map(() => ({ prefill: byPrompt(), generation: byPrompt() }));

  for (const { prompt, tokens, promptLength, firstScored } of passages) {
    for (let next = 1; next < tokens.length; ) {
      const logits: Floats = (await baseLogits.next()).value;
      const actual = Int32Array.from(tokens.slice(next, next + logits.shape[0]));
      for (const [index, candidate] of candidateLogits.entries()) {
        const compared = await comparePositions(backend, logits, (await candidate.next()).value, actual);
        for (const [offset, score] of compared.entries()) {
          requireFinite(score, base, candidates[index]);
          const phase = next + offset < promptLength ? "prefill" : "generation";
          if (next + offset >= firstScored) scores[index][phase][prompt].push(score);
        }
      }
      next += actual.length;
      advance(actual.length);
    }
  }
  // Lets each runner free what it holds.
  for (const logits of [baseLogits, ...candidateLogits]) await logits.next();

  return scores.map(({ prefill, generation }) => {
    const both = prefill.map((own, prompt) => own.concat(generation[prompt]));
    const overall = summarize(both, seed);
    if (!overall) throw new InputError("The evaluation text has no token to compare. Give a longer text.");
    return {
      prefill: summarize(prefill, seed),
      generation: summarize(generation, seed),
      overall,
      bands: bandsOf(overall),
    };
  });
}

function requireFinite({ kl, baseNll }: PositionScore, base: Runner, candidate: Runner): void {
  if (Number.isFinite(kl)) return;
  const { folder } = (Number.isFinite(baseNll) ? candidate : base).origin;
  throw new RunError(`${folder} gives logits that are Inf or NaN. Its weights are damaged; save or download it again.`);
}
