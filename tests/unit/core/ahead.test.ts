import { expect, test } from "vitest";
import { readAhead } from "../../../src/core/ahead.js";

test.each([0, 1, 5])("readAhead keeps the order, and starts %i reads early", async (depth) => {
  let started = 0;
  const seen = [];
  for await (const pair of readAhead([1, 2, 3], async () => 10 * ++started, depth)) seen.push([...pair, started]);
  expect(seen).toEqual([1, 2, 3].map((item) => [item, 10 * item, Math.min(3, item + depth)]));
});

test("readAhead throws the first failure in order, and leaves no other unhandled", async () => {
  const failing = readAhead([20, 0], (wait) => new Promise((_, reject) => setTimeout(reject, wait, wait)));
  await expect(failing[Symbol.asyncIterator]().next()).rejects.toBe(20);
});
