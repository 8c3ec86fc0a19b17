/** Where in the text two models differ. */
import type { TokenScore } from "./metrics.js";
import type { Passage } from "./passages.js";

export interface ScoredPassage extends Passage {
  /** One for each token from `firstScored` on. */
  scores: TokenScore[];
}

/** The share of tokens that are among the model's 1, 5 and 10 likeliest. */
export type TokenAccuracy = Record<"top_1" | "top_5" | "top_10", number>;

/** The mean KL of `n` neighbouring positions of one phase. `position` is their mean too. */
export interface PositionBin {
  phase: "prefill" | "generation";
  position: number;
  kl: number;
  n: number;
}

/** Token ids. */
export interface Excerpt {
  lead: number[];
  tokens: ({ id: number } & Pick<TokenScore, "kl" | "baseTop" | "candidateTop">)[];
}

const BINS = 24;
const EXCERPTS = 3;
const EXCERPT_TOKENS = 20;
const LEAD_TOKENS = 24;

/** A KL below this is float32 noise. */
const NOISE = 1e-6;

export function tokenAccuracy(scores: readonly TokenScore[]): TokenAccuracy | null {
  if (scores.length === 0) return null;
  const within = (top: number): number => scores.filter((score) => score.candidateRank < top).length / scores.length;
  return { top_1: within(1), top_5: within(5), top_10: within(10) };
}

export function klByPosition(passages: readonly ScoredPassage[]): PositionBin[] {
  const width = Math.ceil(passages.reduce((most, { tokens }) => Math.max(most, tokens.length), 1) / BINS);
  const sums = new Map<string, PositionBin>();
  for (const { firstScored, promptLength, scores } of passages) {
    for (const [offset, { kl }] of scores.entries()) {
      const position = firstScored + offset;
      const phase = position < promptLength ? "prefill" : "generation";
      const key = `${phase} ${Math.floor(position / width)}`;
      const sum = sums.get(key) ?? { position: 0, kl: 0, n: 0 };
      sums.set(key, { phase, position: sum.position + position, kl: sum.kl + kl, n: sum.n + 1 });
    }
  }
  return [...sums.values()]
    .map(({ phase, position, kl, n }) => ({ phase, position: position / n, kl: kl / n, n }))
    .sort((a, b) => a.position - b.position);
}

/** The stretches with the highest KL, worst first. Each is from another prompt, so that none repeats another. */
export function worstExcerpts(passages: readonly ScoredPassage[]): Excerpt[] {
  const stretches = passages.map((passage) => {
    const { scores } = passage;
    const worst = { passage, start: 0, total: 0 };
    let total = 0;
    for (const [end, { kl }] of scores.entries()) {
      total += kl - (scores[end - EXCERPT_TOKENS]?.kl ?? 0);
      if (total > worst.total) Object.assign(worst, { start: Math.max(0, end + 1 - EXCERPT_TOKENS), total });
    }
    return worst;
  });
  return stretches
    .filter(({ total }) => total > NOISE * EXCERPT_TOKENS)
    .sort((a, b) => b.total - a.total)
    .filter(({ passage }, index, all) => all.findIndex((other) => other.passage.prompt === passage.prompt) === index)
    .slice(0, EXCERPTS)
    .map(({ passage: { tokens, firstScored, scores }, start }) => {
      const first = firstScored + start;
      return {
        lead: tokens.slice(Math.max(0, first - LEAD_TOKENS), first),
        tokens: scores
          .slice(start, start + EXCERPT_TOKENS)
          .map(({ kl, baseTop, candidateTop }, offset) => ({ id: tokens[first + offset], kl, baseTop, candidateTop })),
      };
    });
}
