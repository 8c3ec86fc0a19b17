import { RunError } from "../core/errors.js";
import type { Runner } from "./runner.js";
import { logSumExp, topIndices } from "./sampling.js";

export interface TokenLogprob {
  id: number;
  logprob: number;
}

/** A token of a sequence, and the likeliest tokens in its place, likeliest first. */
export interface RankedToken extends TokenLogprob {
  top: TokenLogprob[];
}

export function damagedModel({ origin }: Runner): RunError {
  return new RunError(
    `${origin.file ?? origin.folder} gives logits that are Inf or NaN. Its weights are damaged; save or download it again.`,
  );
}

export function rankToken(logits: Float32Array, id: number, count: number): RankedToken {
  const total = logSumExp(logits);
  const entry = (token: number): TokenLogprob => ({ id: token, logprob: logits[token] - total });
  return { ...entry(id), top: topIndices(logits, count).map(entry) };
}

/** Ranks every token of `ids` but the first, which nothing predicts. */
export async function rankSequence(
  runner: Runner,
  ids: readonly number[],
  count: number,
  signal?: AbortSignal,
): Promise<RankedToken[]> {
  const ranked: RankedToken[] = [];
  if (ids.length < 2) return ranked;
  for await (const { data } of runner.logits([Int32Array.from(ids.slice(0, -1))])) {
    signal?.throwIfAborted();
    for (let start = 0; start < data.length; start += runner.vocabSize) {
      const token = rankToken(data.subarray(start, start + runner.vocabSize), ids[ranked.length + 1], count);
      if (Number.isNaN(token.logprob)) throw damagedModel(runner);
      ranked.push(token);
    }
  }
  return ranked;
}

/** As OpenAI's completions list them: the likeliest tokens, and the actual one. Of two with one name, the likelier. */
export function logprobsByName(token: RankedToken, nameOf: (id: number) => string): Record<string, number> {
  const byName = new Map<string, number>();
  for (const { id, logprob } of [...token.top, token]) if (!byName.has(nameOf(id))) byName.set(nameOf(id), logprob);
  return Object.fromEntries(byName);
}
