/** Having the sides continue and score the prompts. */
import { InputError, RunError } from "../../core/errors.js";
import { type Monitor, note, startTask, warn } from "../../core/monitor.js";
import { UnavailableError } from "./client.js";
import type { Journal } from "./journal.js";
import { isAboutRequest } from "./probe.js";
import type { PromptRecord, ScoredRecord } from "./records.js";
import { type Continued, type Naming, type Side, SkipError } from "./side.js";

/** After this many prompts in a row have used up their retries, the server is taken to be down. */
const MAX_FAILURES = 3;

export interface Method {
  naming: Naming;
  /** Whether the sides are sent ids, where the base tells them. */
  sendIds: boolean;
  topK: number;
}

/** Ids are exact. Texts are what every server has. */
export function methodFor(sides: readonly Side[], topK: number, byText: boolean): Method {
  const sendIds = sides.every((side) => side.takesIds);
  return { sendIds, topK, naming: sendIds && !byText && sides.every((side) => side.namesIds) ? "ids" : "text" };
}

/** Ids that are sent to a model with another vocabulary would give figures, and mean nothing. */
export function checkTokenizers(base: number[] | undefined, candidate: number[] | undefined, monitor: Monitor): void {
  if (!base || !candidate || String(base) === String(candidate)) return;
  const [longer, shorter, side] =
    base.length > candidate.length ? [base, candidate, "base"] : [candidate, base, "candidate"];
  if (String(longer.slice(1)) === String(shorter)) {
    warn(monitor, `The ${side} adds a BOS token to a text, and the other model does not. Only token ids line up.`);
  } else if (2 * base.filter((id) => candidate.includes(id)).length < base.length) {
    throw new InputError("The two models have different tokenizers. Compare a model with one that was made from it.");
  } else warn(monitor, "The two models split the same text into slightly different tokens. Only token ids line up.");
}

export async function collectBase(
  side: Side,
  index: number,
  prompt: string,
  maxNewTokens: number,
  method: Method,
): Promise<ScoredRecord & Continued> {
  const { token_ids, ...passage } = await side.continue(prompt, maxNewTokens, method.naming);
  const sent = { ...passage, ...(method.sendIds && token_ids && { token_ids }) };
  return { prompt_idx: index, ...sent, ...(await side.score(sent, method.naming)), top_k: method.topK };
}

export async function collectCandidate(
  side: Side,
  base: ScoredRecord & Continued,
  method: Method,
): Promise<ScoredRecord> {
  const { prompt_idx, prompt_token_count } = base;
  return { prompt_idx, prompt_token_count, ...(await side.score(base, method.naming)), top_k: method.topK };
}

export interface Collection extends Monitor {
  journal: Journal;
  concurrency: number;
  /** Ends the requests that are under way. */
  stop(reason: unknown): void;
}

/** Does `work` for each index that the journal lacks, and gives the records in the order of `indices`. */
export async function collectAll(
  indices: readonly number[],
  work: (index: number) => Promise<PromptRecord[]>,
  collection: Collection,
): Promise<PromptRecord[][]> {
  const { journal, concurrency, signal } = collection;
  const results = new Map(journal.done);
  if (results.size > 0) note(collection, `Going on from ${journal.path}, which has ${results.size} of the prompts.`);
  const advance = startTask(collection, "Scoring prompts", indices.length, "prompts", results.size);
  const pending = indices.filter((index) => !results.has(index));
  let failures = 0;

  const attempt = async (index: number): Promise<PromptRecord[]> => {
    try {
      const records = await work(index);
      journal.add(records);
      failures = 0;
      return records;
    } catch (error) {
      if (!(error instanceof SkipError || error instanceof UnavailableError || isAboutRequest(error))) throw error;
      if (error instanceof UnavailableError && ++failures >= MAX_FAILURES) {
        throw new RunError(
          `${error.message} That is ${failures} prompts in a row. Run the same command again to go on from there.`,
        );
      }
      return [{ prompt_idx: index, skipped: true, reason: error.message }];
    }
  };
  const worker = async (): Promise<void> => {
    for (let index = pending.shift(); index !== undefined; index = pending.shift()) {
      results.set(index, await attempt(index));
      advance();
    }
  };
  await Promise.all(
    Array.from({ length: Math.min(concurrency, pending.length) }, () => worker().catch(collection.stop)),
  );
  signal?.throwIfAborted();
  return indices.map((index) => results.get(index) ?? []);
}
