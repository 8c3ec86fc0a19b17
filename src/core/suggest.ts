import { distance } from "fastest-levenshtein";

/** The candidate that is spelled most like `word`, whatever the case. */
export function nearest(word: string, candidates: readonly string[]): string | undefined {
  const cost = (candidate: string): number => distance(word.toLowerCase(), candidate.toLowerCase());
  return candidates.toSorted((a, b) => cost(a) - cost(b))[0];
}
