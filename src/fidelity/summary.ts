import { Random } from "../tensor/random.js";
import type { PositionScore } from "./metrics.js";

/** A mean over `n` positions. The interval is null when there is one prompt only. */
export interface Estimate {
  mean: number;
  ci95: [low: number, high: number] | null;
  n: number;
}

export interface PhaseSummary {
  /** KL(base ‖ candidate), in nats. */
  kl: Estimate;
  /** Expected acceptance rate: Σ min(P, Q). */
  ear: Estimate;
  /** The share of positions at which the most likely tokens differ. */
  mismatch: Estimate;
  /** The candidate's negative log-probability of the actual token, less the base's. */
  delta_nll: Estimate;
  perplexity: { base: number; candidate: number };
}

const BANDS = ["strong", "acceptable", "needs review", "high risk"] as const;
export type Band = (typeof BANDS)[number];

export interface Bands {
  kl: Band;
  ear: Band;
  mismatch: Band;
  /** The worst of the three. */
  verdict: Band;
}

const RESAMPLES = 500;

const sum = (values: readonly number[]): number => values.reduce((total, value) => total + value, 0);

/**
 * Summarizes the positions of each prompt; null when there are none. The percentile bootstrap draws whole prompts,
 * because positions in one prompt are correlated, and drawing them one by one would make the interval too narrow.
 */
export function summarize(byPrompt: readonly (readonly PositionScore[])[], seed: number): PhaseSummary | null {
  const prompts = byPrompt.filter((scores) => scores.length > 0);
  if (prompts.length === 0) return null;
  const random = new Random(seed, "bootstrap");
  const draws = Array.from({ length: RESAMPLES }, () => prompts.map(() => random.integer(prompts.length)));
  const counts = prompts.map(({ length }) => length);

  const estimate = (metric: (score: PositionScore) => number): Estimate => {
    const totals = prompts.map((scores) => sum(scores.map(metric)));
    const means = draws
      .map((draw) => sum(draw.map((prompt) => totals[prompt])) / sum(draw.map((prompt) => counts[prompt])))
      .sort((a, b) => a - b);
    const percentile = (share: number): number => means[Math.round(share * (RESAMPLES - 1))];
    const ci95: Estimate["ci95"] = prompts.length > 1 ? [percentile(0.025), percentile(0.975)] : null;
    return { mean: sum(totals) / sum(counts), ci95, n: sum(counts) };
  };
  return {
    kl: estimate(({ kl }) => kl),
    ear: estimate(({ ear }) => ear),
    mismatch: estimate(({ mismatch }) => mismatch),
    delta_nll: estimate(({ baseNll, candidateNll }) => candidateNll - baseNll),
    perplexity: {
      base: Math.exp(estimate(({ baseNll }) => baseNll).mean),
      candidate: Math.exp(estimate(({ candidateNll }) => candidateNll).mean),
    },
  };
}

/** Model Optimizer's rules of thumb, which were made for ranking candidates of one large model. */
export function bandsOf({ kl, ear, mismatch }: Record<"kl" | "ear" | "mismatch", { mean: number }>): Bands {
  const rank = (value: number, strong: number, acceptable: number, review: number): number =>
    value < strong ? 0 : value <= acceptable ? 1 : value <= review ? 2 : 3;
  const ranks = [
    rank(kl.mean, 0.002, 0.007, 0.01),
    rank(-ear.mean, -0.99, -0.97, -0.95),
    rank(mismatch.mean, 0.01, 0.03, 0.05),
  ];
  return { kl: BANDS[ranks[0]], ear: BANDS[ranks[1]], mismatch: BANDS[ranks[2]], verdict: BANDS[Math.max(...ranks)] };
}

/** mtcli's own rule of thumb, for an output that does not score classes. */
export function bandOfError(relative: number): Band {
  return BANDS[[0.01, 0.05, 0.1].filter((bound) => relative > bound).length];
}

export function worstBand(bands: readonly Band[]): Band {
  return BANDS[Math.max(...bands.map((band) => BANDS.indexOf(band)))];
}
