import { expect, test } from "vitest";
import { formatBytes, formatCount, formatDuration, formatList } from "../../../src/core/units.js";

test("a size takes the next unit as soon as it rounds to 1000", () => {
  const sizes = [0, 999, 1000, 999_949, 999_950, 113_240_000, 5e15];
  expect(sizes.map(formatBytes)).toEqual(["0 B", "999 B", "1.0 kB", "999.9 kB", "1.0 MB", "113.2 MB", "5000.0 TB"]);
  expect([134_515_008, 999_990_000].map(formatCount)).toEqual(["134.5M", "1.0B"]);
});

test("durations and lists are short", () => {
  expect([0.2, 59.6, 3599, 7260].map(formatDuration)).toEqual(["0 s", "1 min 0 s", "59 min 59 s", "2 h 1 min"]);
  expect([formatList([..."abc"]), formatList([..."abcde"])]).toEqual(["a, b, c", "a, b, c and 2 more"]);
});
