/** Continuing one sequence, a token at a time. */
import { InputError } from "../core/errors.js";
import type { Tokenizer } from "../data/tokenizer.js";
import { Random } from "../tensor/random.js";
import type { Draft } from "./drafts/draft.js";
import { Speculation } from "./drafts/speculation.js";
import { damagedModel } from "./logprobs.js";
import { PrefixCache } from "./prefix-cache.js";
import type { Runner } from "./runner.js";
import { checkSampling, distributionOf, draw, highest, type Sampling } from "./sampling.js";
import { StopStrings } from "./stop-strings.js";

export interface GenerateOptions extends Sampling {
  /** Default 128. Generation also ends at an end token, and when the context is full. */
  maxNewTokens?: number;
  /** Default 0. */
  seed?: number;
  /** Generation ends with the token that completes any of these. The text ends before it. */
  stop?: readonly string[];
  /** Changes the logits in place before each choice: -Infinity forbids a token. `tokens` includes the prompt. */
  mask?: (logits: Float32Array, tokens: readonly number[]) => void | Promise<void>;
  /** Chooses each token, in place of `temperature` and the filters. */
  sampler?: (logits: Float32Array, tokens: readonly number[]) => number | Promise<number>;
  signal?: AbortSignal;
}

export interface GeneratedToken {
  id: number;
  /**
   * What this token adds to the text: empty for a special token, while a character is incomplete, and while the text
   * may be the start of a stop string.
   */
  text: string;
}

/** @internal A model with what it takes to read and write text. */
export interface TextModel {
  runner: Runner;
  tokenizer: Tokenizer;
  /** What an empty text starts with. */
  start: number | undefined;
  /** Any of these ends a generation. */
  stops: readonly number[];
  draft?: Draft;
}

/** @internal */
export interface Step extends GeneratedToken {
  /** The model's own, before any mask. Read-only. */
  logits: Float32Array;
  /** How many earlier tokens came from the same pass of the model. Always 0 without a draft. */
  depth: number;
  /** On the last step, why it is the last. */
  finish: "stop" | "length" | undefined;
}

/** @internal */
export function requireTokenIds(ids: readonly number[], { vocabSize }: Runner, source: string): void {
  const place = ids.findIndex((id) => !(Number.isInteger(id) && id >= 0 && id < vocabSize));
  if (place < 0) return;
  throw new InputError(
    `${source} has the token id ${ids[place]}, but the model has ${vocabSize} tokens. Use the tokenizer that belongs to the model.`,
  );
}

/** @internal Refuses a prompt that does not leave `room` tokens of the context free. */
export function requirePrompt(ids: readonly number[], runner: Runner, room: number): void {
  const most = runner.origin.contextLength - room;
  if (ids.length === 0 || ids.length > most) {
    throw new InputError(`The prompt has ${ids.length} tokens. Give this model from 1 to ${most}.`);
  }
  requireTokenIds(ids, runner, "The prompt");
}

function checkOptions(options: GenerateOptions): void {
  const { maxNewTokens = 0, stop = [], sampler, temperature, topK, topP, minP } = options;
  if (!Number.isInteger(maxNewTokens) || maxNewTokens < 0) {
    throw new InputError(`maxNewTokens is ${maxNewTokens}. Give a whole number, 0 or more.`);
  }
  if (!Array.isArray(stop) || stop.some((text) => typeof text !== "string" || text === "")) {
    throw new InputError('stop must list strings that are not empty, as in ["\\n"].');
  }
  if (sampler && [temperature, topK, topP, minP].some((value) => value !== undefined)) {
    throw new InputError("A sampler takes the place of temperature, topK, topP and minP. Give it, or them.");
  }
  checkSampling(options);
}

/** @internal Appends each new token to `tokens`, and then yields it. */
export async function* generateSteps(
  { runner, tokenizer, stops, draft }: TextModel,
  tokens: number[],
  options: GenerateOptions,
  cache = new PrefixCache(runner),
): AsyncIterable<Step> {
  checkOptions(options);
  requirePrompt(tokens, runner, 1);
  const { maxNewTokens = 128, seed = 0, stop = [], mask, sampler, signal } = options;
  const random = new Random(seed, "generate 0");
  const decoder = tokenizer.decoder({ after: tokens, skipSpecialTokens: true });
  const stopStrings = new StopStrings(stop);
  const speculation = draft && new Speculation(draft, cache, runner.vocabSize);

  const choose = async (own: Float32Array): Promise<number> => {
    if (!Number.isFinite(highest(own))) throw damagedModel(runner);
    const logits = mask || sampler ? own.slice() : own;
    await mask?.(logits, tokens);
    if (mask && !Number.isFinite(highest(logits))) {
      throw new InputError("The mask forbade every token, or wrote +Infinity or NaN. Leave at least one finite logit.");
    }
    if (!sampler) return draw(distributionOf(logits, options), random);
    const id = await sampler(logits, tokens);
    if (Number.isInteger(id) && id >= 0 && id < logits.length) return id;
    throw new InputError(`The sampler gave ${id}. Return a token id from 0 to ${logits.length - 1}.`);
  };

  for (let left = Math.min(maxNewTokens, runner.origin.contextLength - tokens.length); left > 0; left--) {
    const logits = await (speculation?.logitsAfter(tokens, left, signal) ?? cache.logitsAfter(tokens, signal));
    signal?.throwIfAborted();
    const id = await choose(logits);
    tokens.push(id);
    const ended = stops.includes(id);
    const text = stopStrings.push(decoder.push(id), ended || left === 1);
    const finish = ended || stopStrings.found ? "stop" : left === 1 ? "length" : undefined;
    yield { id, text, logits, depth: speculation?.depth ?? 0, finish };
    if (finish) return;
  }
}
