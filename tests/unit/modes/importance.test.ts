import { expect, test } from "vitest";
import { type Cholesky, cholesky } from "../../../src/linalg/cholesky.js";
import { independentScores, iterativeScores } from "../../../src/modes/prune/activation-importance.js";
import { surgeon } from "../../../src/modes/prune/surgeon.js";
import { sharedEngine } from "../../support/engine.js";
import {
  dot,
  fromMatrix,
  inverse,
  type Matrix,
  product,
  secondMoments,
  toMatrix,
  transposed,
} from "../../support/matrices.js";
import { maxDifference, range, sum } from "../../support/numbers.js";
import { spanned, without } from "../../support/pruning.js";
import { randomFloats } from "../../support/tiny.js";

const { backend } = await sharedEngine();
const TOKENS = 7;
const norm = (x: number[]) => Math.hypot(...x);
const overTokens = (x: Matrix, of: (row: number[]) => number) => sum(x.map(of)) / x.length;

function layerWith(channels: number, batches: number) {
  const xs = range(batches).map((batch) => toMatrix(randomFloats([TOKENS, channels], batch + 1)));
  const weight = randomFloats([5, channels]);
  const w = toMatrix(weight);
  /** The layer's output from these inputs alone. */
  const from = (x: number[], inputs: number[]) => w.map((row) => sum(inputs.map((i) => row[i] * x[i])));
  return { xs, weight, from, inputs: { batches, read: async (batch: number) => fromMatrix(xs[batch]) } };
}

test.each([1, 4])("independent importance of %i inputs is the mean norm of what they add", async (span) => {
  const { xs, weight, from, inputs } = layerWith(12, 3);
  const wanted = range(12 / span).map((unit) =>
    sum(xs.map((x) => overTokens(x, (row) => norm(from(row, spanned([unit], span)))))),
  );
  expect(maxDifference(await independentScores(backend, inputs, weight, span), wanted)).toBeLessThan(1e-5);
});

test.each([
  [14, [4, 4, 3, 3], false],
  [14, [4, 4, 3, 3], true],
  [5, [0, 1, 0, 1, 0, 0, 1, 0, 1, 0, 0, 1], false],
  [5, [0, 1, 0, 1, 0, 0, 1, 0, 1, 0, 0, 1], true],
])("iterative importance of %i channels, removed as %j, scale_by_magnitude=%s", async (channels, counts, scaled) => {
  const { xs, weight, from, inputs } = layerWith(channels, counts.length);
  const removed: number[] = [];
  let costs = range(channels).map(() => 0);
  for (const [batch, count] of counts.entries()) {
    const left = without(channels, removed);
    for (const channel of left) {
      costs[channel] += overTokens(xs[batch], (x) => {
        const [full, pruned, own] = [range(channels), left, [channel]].map((some) => from(x, some));
        const alpha = scaled ? norm(pruned) / norm(full) : 1;
        return norm(full.map((y, i) => alpha * y - pruned[i] + own[i]));
      });
    }
    removed.push(...left.sort((a, b) => costs[a] - costs[b]).slice(0, count));
    if (count > 0) costs = costs.map(() => 0);
  }
  const scores = await iterativeScores(backend, inputs, weight, scaled);
  expect([...scores]).toEqual(range(channels).map((channel) => removed.indexOf(channel)));
});

test.each([1, 3])("the surgeon removes runs of %i inputs as greedy least squares does", async (span) => {
  const size = 18;
  const [hessian, w] = [secondMoments(size), toMatrix(randomFloats([5, size]))];
  /** How much of the output's energy the best layer on these inputs explains. */
  const explained = (inputs: number[]) => {
    const rows = inputs.map((i) => hessian[i]);
    const cross = product(rows, transposed(w));
    const fitted = product(inverse(rows.map((row) => inputs.map((i) => row[i]))), cross);
    return dot(cross.flat(), fitted.flat());
  };
  const units = size / span;
  const wanted: number[] = [];
  while (wanted.length < units - 2) {
    const after = (unit: number) => explained(spanned(without(units, [...wanted, unit]), span));
    wanted.push(without(units, wanted).sort((a, b) => after(b) - after(a))[0]);
  }
  const factor = (await cholesky(backend, fromMatrix(hessian))) as Cholesky;
  const choose = await surgeon(backend, factor, fromMatrix(transposed(w)));
  const first = await choose({ span, units: range(units), count: 2 });
  const rest = await choose({ span, units: without(units, first), count: units - 4 });
  expect([...first, ...rest]).toEqual(wanted);
});
