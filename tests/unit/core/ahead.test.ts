import { setTimeout } from "node:timers/promises";
import { expect, test } from "vitest";
import { readAhead } from "../../../src/core/ahead.js";

test.each([0, 1, 5])("readAhead keeps the order, and starts %i reads early", async (depth) => {
  let started = 0;
  const seen = [];
  for await (const pair of readAhead([1, 2, 3], async () => 10 * ++started, depth)) seen.push([...pair, started]);
  expect(seen).toEqual([1, 2, 3].map((item) => [item, 10 * item, Math.min(3, item + depth)]));
});

test("readAhead throws the first failure in order, once the other reads have ended", async () => {
  const ended: number[] = [];
  const failing = readAhead([20, 0, 40], async (wait) => {
    ended.push(await setTimeout(wait, wait));
    throw wait;
  });
  await expect(failing[Symbol.asyncIterator]().next()).rejects.toBe(20);
  expect(ended).toContain(40);
});
