/** The metrics, from two sides' top-k lists. */
import { RunError } from "../../core/errors.js";
import type { PositionScore } from "../metrics.js";
import { type Bands, bandsOf, type Estimate, summarize } from "../summary.js";
import { isScored, namingOf, type PromptRecord, type ScoredRecord } from "./records.js";
import { NO_LOGPROB, type TopList } from "./side.js";

/** For a token that a list lacks. */
const FLOOR = Math.log(1e-9);
const MAX_EXAMPLES = 10;

export type Metrics<Value = Estimate> = Record<"kl" | "ear" | "mismatch" | "delta_nll", Value>;

export interface TopKScores {
  prefill: Metrics<Estimate | null>;
  generation: Metrics<Estimate | null>;
  overall: Metrics;
  bands: Bands;
  skipped_count: number;
  skipped_examples: string[];
  /** Of the prompts that were compared. */
  positions: {
    compared: number;
    /** A side gave no usable list. */
    unscored: number;
    /** Compared, though a list had -9999 or null for some token, which counts as missing. */
    with_placeholders: number;
    /** Compared, though a list lacked the actual token, so that `delta_nll` rests on the floor. */
    actual_unlisted: number;
  };
}

type List = Map<string, number>;

function usable(list: TopList | null): List {
  return new Map(Object.entries(list ?? {}).filter(([, logprob]) => logprob !== null && logprob > NO_LOGPROB));
}

/**
 * vLLM adds the actual token to its top k; SGLang and llama-server do not. Against one of those the extra entry would
 * meet the floor, and count as a difference between the models.
 */
function dropExtra(list: List, other: List, actual: string): void {
  const isExtra = list.size === other.size + 1 && !other.has(actual) && list.get(actual) === Math.min(...list.values());
  if (isExtra) list.delete(actual);
}

/** Over the union of the lists, on which both are normalized. */
export function compareLists(base: List, candidate: List, actual: string): PositionScore {
  // Sorted, so that a tie for the first place falls the same way on both sides.
  const union = [...new Set([...base.keys(), ...candidate.keys()])].sort();
  const [logP, logQ] = [base, candidate].map((list) => {
    const logs = union.map((name) => list.get(name) ?? FLOOR);
    const most = Math.max(...logs);
    const total = most + Math.log(logs.reduce((sum, log) => sum + Math.exp(log - most), 0));
    return logs.map((log) => log - total);
  });
  const sum = (term: (p: number, q: number) => number): number => logP.reduce((all, p, i) => all + term(p, logQ[i]), 0);
  const top = (logs: number[]): number => logs.indexOf(Math.max(...logs));
  return {
    kl: Math.max(
      0,
      sum((p, q) => Math.exp(p) * (p - q)),
    ),
    ear: 1 - sum((p, q) => Math.abs(Math.exp(p) - Math.exp(q))) / 2,
    mismatch: Number(top(logP) !== top(logQ)),
    baseNll: -(base.get(actual) ?? FLOOR),
    candidateNll: -(candidate.get(actual) ?? FLOOR),
  };
}

/** Servers differ in what they make of a part of a character. */
function sameToken(a: string, b: string): boolean {
  return a === b || a.replaceAll("\uFFFD", "") === b.replaceAll("\uFFFD", "");
}

/** Why the two cannot be compared position by position. */
function misfit(base: ScoredRecord, candidate: ScoredRecord): string | undefined {
  const [ours, theirs] = [base.tokens, candidate.tokens];
  if (ours.length !== theirs.length) {
    const [longer, shorter, side] = ours.length > theirs.length ? [ours, theirs, "base"] : [theirs, ours, "candidate"];
    // The first word may gain or lose a space with the token before it.
    const shifted =
      longer.length === shorter.length + 1 && shorter.every((name, i) => i === 0 || sameToken(name, longer[i + 1]));
    const cause = shifted ? `the ${side} adds a BOS token` : "the two must share a tokenizer";
    return `The token counts differ (base ${ours.length}, candidate ${theirs.length}): ${cause}.`;
  }
  if (namingOf(base) !== namingOf(candidate)) {
    return "One side names tokens by id and the other by text. Collect the base again with --by-text.";
  }
  if (base.top_k && candidate.top_k && base.top_k !== candidate.top_k) {
    return `The lists were cut at ${base.top_k} and at ${candidate.top_k} tokens. Collect both with one --top-k.`;
  }
  const place = ours.findIndex((name, i) => i > 0 && !sameToken(name, theirs[i]));
  if (place >= 0) {
    const names = `base ${JSON.stringify(ours[place])}, candidate ${JSON.stringify(theirs[place])}`;
    return `Token ${place} differs (${names}): the two must score the same text with one tokenizer.`;
  }
  const positive = (list: TopList | null): boolean => Object.values(list ?? {}).some((logprob) => logprob > 1e-3);
  if ([base, candidate].some((record) => record.top_logprobs.some(positive))) {
    return "A side gave values above 0, which are no log-probabilities. Turn off any server setting that returns logits.";
  }
  return undefined;
}

interface Compared {
  prefill: PositionScore[];
  generation: PositionScore[];
  positions: TopKScores["positions"];
}

/** Gives the reason, for a prompt that must be skipped. */
function comparePrompt(base: PromptRecord | undefined, candidate: PromptRecord | undefined): Compared | string {
  if (!base) return "The base has no record of it.";
  if (!isScored(base)) return base.reason;
  if (!candidate) return "The candidate has no record of it.";
  if (!isScored(candidate)) return candidate.reason;
  const problem = misfit(base, candidate);
  if (problem) return problem;

  const positions = { compared: 0, unscored: 0, with_placeholders: 0, actual_unlisted: 0 };
  const result: Compared = { prefill: [], generation: [], positions };
  for (let index = 1; index < base.tokens.length; index++) {
    const given = [base.top_logprobs[index], candidate.top_logprobs[index]];
    const [ours, theirs] = given.map(usable);
    if (ours.size === 0 || theirs.size === 0) {
      positions.unscored++;
      continue;
    }
    const actual = base.tokens[index];
    if ([ours, theirs].some(({ size }, side) => size < Object.keys(given[side] ?? {}).length))
      positions.with_placeholders++;
    else {
      dropExtra(ours, theirs, actual);
      dropExtra(theirs, ours, actual);
    }
    positions.compared++;
    if (!ours.has(actual) || !theirs.has(actual)) positions.actual_unlisted++;
    result[index < base.prompt_token_count ? "prefill" : "generation"].push(compareLists(ours, theirs, actual));
  }
  if (positions.compared > 0) return result;
  return positions.unscored > 0
    ? "No position has log-probabilities from both sides: they are null or -9999."
    : "It has no token after the first.";
}

function metricsOf(byPrompt: readonly PositionScore[][], seed: number): Metrics | undefined {
  const used = byPrompt.filter(({ length }) => length > 0);
  // One prompt cannot be resampled, so its positions are.
  const summary = summarize(used.length === 1 ? used[0].map((score) => [score]) : used, seed);
  return summary
    ? { kl: summary.kl, ear: summary.ear, mismatch: summary.mismatch, delta_nll: summary.delta_nll }
    : undefined;
}

export function allSkipped(reasons: readonly string[]): RunError {
  return new RunError(`Every prompt was skipped, so no token was compared:\n  ${reasons.slice(0, 3).join("\n  ")}`);
}

/** Joins the records by `prompt_idx`. */
export function compareRecords(
  base: readonly PromptRecord[],
  candidate: readonly PromptRecord[],
  seed: number,
): { scores: TopKScores; used: number } {
  const [ours, theirs] = [base, candidate].map((all) => new Map(all.map((record) => [record.prompt_idx, record])));
  const prompts: Compared[] = [];
  const skipped: string[] = [];
  for (const index of [...new Set([...ours.keys(), ...theirs.keys()])].sort((a, b) => a - b)) {
    const result = comparePrompt(ours.get(index), theirs.get(index));
    if (typeof result === "string") skipped.push(`prompt ${index}: ${result}`);
    else prompts.push(result);
  }
  const overall = metricsOf(
    prompts.map(({ prefill, generation }) => prefill.concat(generation)),
    seed,
  );
  if (!overall) throw allSkipped(skipped);
  const phase = (name: "prefill" | "generation"): Metrics<Estimate | null> =>
    metricsOf(
      prompts.map((prompt) => prompt[name]),
      seed,
    ) ?? { kl: null, ear: null, mismatch: null, delta_nll: null };
  const count = (kind: keyof Compared["positions"]): number =>
    prompts.reduce((sum, { positions }) => sum + positions[kind], 0);
  const scores = {
    prefill: phase("prefill"),
    generation: phase("generation"),
    overall,
    bands: bandsOf(overall),
    skipped_count: skipped.length,
    skipped_examples: skipped.slice(0, MAX_EXAMPLES),
    positions: {
      compared: count("compared"),
      unscored: count("unscored"),
      with_placeholders: count("with_placeholders"),
      actual_unlisted: count("actual_unlisted"),
    },
  };
  return { scores, used: prompts.length };
}
