import { Random } from "../../tensor/random.js";

/** Bytes or rows, from `start` up to but not including `end`. */
export interface Span {
  start: number;
  end: number;
}

export const MOST_SPANS = 64;

/** About `wanted` of `total` items, as one span at a seeded place in each of `count` equal stretches. */
export function spreadSpans(total: number, wanted: number, seed: number, count = MOST_SPANS): Span[] {
  if (wanted >= total) return [{ start: 0, end: total }];
  const random = new Random(seed, "data/spans");
  const spans = Math.min(count, wanted);
  const length = Math.floor(wanted / spans);
  return Array.from({ length: spans }, (_, i) => {
    const [from, to] = [i, i + 1].map((edge) => Math.floor((edge * total) / spans));
    const start = from + random.integer(to - from - length + 1);
    return { start, end: start + length };
  });
}
