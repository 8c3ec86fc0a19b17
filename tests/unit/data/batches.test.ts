import fc from "fast-check";
import { expect, test } from "vitest";
import { toBatches } from "../../../src/data/batches.js";

test("only consecutive samples of one length share a batch", () => {
  const samples = [4, 4, 4, 2, 4, 20].map((length) => new Int32Array(length));
  const shapes = toBatches(samples, 9).map(({ sequences, length }) => `${sequences}×${length}`);
  expect(shapes).toEqual(["2×4", "1×4", "1×2", "1×4", "1×20"]);
});

test("batches hold every token in order, with no padding, within the budget", () => {
  const anySamples = fc.array(fc.int32Array({ minLength: 1, maxLength: 3 }));
  fc.assert(
    fc.property(anySamples, fc.integer({ min: 1, max: 10 }), (samples, maxTokens) => {
      const batches = toBatches(samples, maxTokens);
      const rows = batches.flatMap(({ sequences, length, ids }) =>
        Array.from({ length: sequences }, (_, i) => ids.slice(i * length, (i + 1) * length)),
      );
      expect(rows).toEqual(samples);
      expect(batches.every(({ sequences, ids }) => sequences === 1 || ids.length <= maxTokens)).toBe(true);
    }),
    { seed: 0 },
  );
});
