import { expect, test } from "vitest";
import { klByPosition, type ScoredPassage, tokenAccuracy, worstExcerpts } from "../../../src/fidelity/breakdown.js";
import type { TokenScore } from "../../../src/fidelity/metrics.js";
import { range } from "../../support/numbers.js";

function score(kl: number, candidateRank = 0): TokenScore {
  return { kl, ear: 1, mismatch: 0, baseNll: 1, candidateNll: 1, baseTop: 7, candidateTop: 8, candidateRank };
}

/** Each token's id is its position. */
function passage(prompt: number, kls: number[], promptLength = 1000, firstScored = 1): ScoredPassage {
  const tokens = range(firstScored + kls.length);
  return { prompt, tokens, promptLength, firstScored, scores: kls.map((kl) => score(kl)) };
}

const spike = (position: number, kl: number) => range(99).map((offset) => (offset + 1 === position ? kl : 0));

test("accuracy counts the ranks below 1, 5 and 10", () => {
  expect(tokenAccuracy([0, 1, 4, 5, 10].map((rank) => score(0, rank)))).toEqual({
    top_1: 0.2,
    top_5: 0.6,
    top_10: 0.8,
  });
  expect(tokenAccuracy([])).toBeNull();
});

test("KL by position keeps the phases apart", () => {
  expect(klByPosition([passage(0, [1, 2], 3), passage(1, [3, 6], 2)])).toEqual([
    { phase: "prefill", position: 1, kl: 2, n: 2 },
    { phase: "prefill", position: 2, kl: 2, n: 1 },
    { phase: "generation", position: 2, kl: 6, n: 1 },
  ]);
});

test("the excerpts hold the worst tokens, one excerpt for a prompt, and none where the models agree", () => {
  const passages = [
    passage(0, spike(50, 1)),
    passage(1, spike(3, 5)),
    passage(1, spike(9, 4)),
    passage(2, spike(5, 0)),
  ];
  const excerpts = worstExcerpts(passages);
  expect(excerpts.map(({ tokens }) => tokens.filter(({ kl }) => kl > 0))).toEqual([
    [{ id: 3, kl: 5, baseTop: 7, candidateTop: 8 }],
    [{ id: 50, kl: 1, baseTop: 7, candidateTop: 8 }],
  ]);
  for (const { lead, tokens } of excerpts) expect(lead.at(-1)).toBe(tokens[0].id - 1);
});
