import { afterAll, describe, expect, test } from "vitest";
import { openBackend } from "../../../src/backends/device.js";
import { comparePositions, type PositionScore } from "../../../src/fidelity/metrics.js";
import { bandsOf, summarize } from "../../../src/fidelity/summary.js";
import { fromMatrix } from "../../support/matrices.js";
import { range } from "../../support/numbers.js";

const backend = await openBackend();
afterAll(() => backend.close());

test("each position gets KL(base ‖ candidate), EAR, mismatch and NLL, whatever the logits' offset", async () => {
  const logits = (rows: number[][], offset: number) => fromMatrix(rows.map((p) => p.map((x) => Math.log(x) + offset)));
  const base = [0.5, 0.25, 0.25];
  const candidates = [
    [0.125, 0.75, 0.125],
    [0.8, 0.1, 0.1],
  ];
  const scores = await comparePositions(
    backend,
    logits([base, base], 100),
    logits(candidates, -7),
    Int32Array.of(1, 0),
  );
  const near = (value: number) => expect.closeTo(value, 4);
  expect(scores).toMatchObject([
    { kl: near(0.591781), ear: near(0.5), mismatch: 1, baseNll: near(1.386294), candidateNll: near(0.287682) },
    { kl: near(0.223144), ear: near(0.7), mismatch: 0, baseNll: near(Math.LN2), candidateNll: near(0.223144) },
  ]);
});

test("each position gets both top tokens, and the candidate's rank of the actual token", async () => {
  const [base, candidate] = [
    [9, 1, 2, 3],
    [0, 3, 1, 2],
  ].map((row) => fromMatrix([row, row, row]));
  expect(await comparePositions(backend, base, candidate, Int32Array.of(1, 2, 0))).toMatchObject(
    [0, 2, 3].map((candidateRank) => ({ baseTop: 0, candidateTop: 1, candidateRank })),
  );
});

describe("summarize", () => {
  const prompt = (positions: number, kl: number): PositionScore[] =>
    range(positions).map(() => ({ kl, ear: 1 - kl, mismatch: Number(kl > 0), baseNll: 1, candidateNll: 1 + 2 * kl }));

  test("weighs every position the same", () => {
    expect(summarize([prompt(3, 0), [], prompt(1, 0.5)], 0)).toEqual({
      kl: { mean: 0.125, ci95: [0, 0.5], n: 4 },
      ear: { mean: 0.875, ci95: [0.5, 1], n: 4 },
      mismatch: { mean: 0.25, ci95: [0, 1], n: 4 },
      delta_nll: { mean: 0.25, ci95: [0, 1], n: 4 },
      perplexity: { base: Math.E, candidate: Math.exp(1.25) },
    });
  });

  test("draws prompts, so that repeating their positions does not narrow the interval", () => {
    const interval = (positions: number, seed: number) => {
      const prompts = range(100).map((i) => prompt(positions, i / 128));
      return summarize(prompts, seed)?.kl.ci95 ?? expect.unreachable();
    };
    const [low, high] = interval(1, 0);
    const normalWidth = (2 * 1.96 * Math.sqrt((100 ** 2 - 1) / 12 / 100)) / 128;
    expect(Math.abs((high - low) / normalWidth - 1)).toBeLessThan(0.12);
    expect((low + high) / 2).toBeCloseTo(49.5 / 128, 1);
    expect(interval(32, 0)).toEqual([low, high]);
    expect(interval(1, 1)).not.toEqual([low, high]);
  });

  test("gives no interval for one prompt, and nothing for no positions", () => {
    expect(summarize([prompt(5, 0.5), []], 0)?.kl).toEqual({ mean: 0.5, ci95: null, n: 5 });
    expect(summarize([[], []], 0)).toBeNull();
  });
});

test.each([
  ["kl", [0.0019, 0.002, 0.007, 0.0071, 0.01, 0.0101]],
  ["ear", [0.9901, 0.99, 0.97, 0.9699, 0.95, 0.9499]],
  ["mismatch", [0.0099, 0.01, 0.03, 0.0301, 0.05, 0.0501]],
] as const)("the bands of %s change at their edges, and the worst is the verdict", (metric, values) => {
  const perfect = { kl: { mean: 0 }, ear: { mean: 1 }, mismatch: { mean: 0 } };
  expect(values.map((mean) => bandsOf({ ...perfect, [metric]: { mean } }))).toEqual(
    ["strong", "acceptable", "acceptable", "needs review", "needs review", "high risk"].map((band) => ({
      ...{ kl: "strong", ear: "strong", mismatch: "strong" },
      [metric]: band,
      verdict: band,
    })),
  );
});
