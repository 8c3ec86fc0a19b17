/** What the two kinds of completion share. */
import { randomInt } from "node:crypto";
import type { JsonObject } from "../core/json.js";
import { type RankedToken, rankToken } from "../runtime/logprobs.js";
import { type GenerateOptions, generateSteps, requireTokenIds, type TextModel } from "../runtime/steps.js";
import { HttpError } from "./errors.js";
import type { CommonRequest } from "./requests.js";

export interface Served {
  model: TextModel;
  /** Of a prompt and its completion together. */
  maxLength: number;
}

/** A stretch of one choice. */
export interface Piece {
  text: string;
  ids: number[];
  /** For each of `ids`, where log-probabilities were asked for. Nothing predicts a prompt's first token. */
  ranked: (RankedToken | null)[];
  /** Whether these are the prompt's tokens. */
  echoed?: boolean;
  finish?: "stop" | "length";
}

/** A checked request, and how its reply is spelled. */
export interface Job {
  request: CommonRequest;
  idPrefix: string;
  objects: { whole: string; chunk: string };
  promptTokens: number;
  choices: Choice[];
}

export interface Choice {
  /** The last piece has `finish`. */
  pieces(signal: AbortSignal): AsyncIterable<Piece>;
  whole(pieces: readonly Piece[]): JsonObject;
  /** Called for each piece in turn. */
  chunk(piece: Piece): JsonObject;
}

export function requireFit({ model, maxLength }: Served, prompt: number[], newTokens: number, param: string): void {
  if (prompt.length === 0) throw new HttpError(400, "The prompt has no tokens. Give at least one.", null, param);
  if (prompt.length + newTokens > maxLength) {
    throw new HttpError(
      400,
      `The prompt's ${prompt.length} tokens and ${newTokens} new ones are more than this server's maximum context ` +
        `length of ${maxLength}. Shorten the prompt, or lower max_tokens.`,
      "context_length_exceeded",
      param,
    );
  }
  requireTokenIds(prompt, model.runner, "The prompt");
}

/** A reply is built in memory, at some hundred bytes for each of these. */
const MAX_REPLY_LOGPROBS = 2e6;

/** @param tokens the most that all choices together can have */
export function requireBoundedReply(tokens: number, topCount: number | undefined, param: string): void {
  if (topCount === undefined || tokens * (1 + topCount) <= MAX_REPLY_LOGPROBS) return;
  const limit = MAX_REPLY_LOGPROBS.toLocaleString("en-US");
  throw new HttpError(
    400,
    `The reply could hold over ${limit} log-probabilities. Lower ${param}, n or max_tokens.`,
    null,
    param,
  );
}

/** For the `copy`th of the `n` continuations of a prompt. */
export function generateOptions(
  { model }: Served,
  request: CommonRequest,
  promptLength: number,
  maxNewTokens: number,
  copy: number,
): GenerateOptions {
  const biases = new Map(Object.entries(request.logit_bias).map(([id, bias]) => [Number(id), bias]));
  requireTokenIds([...biases.keys()], model.runner, "logit_bias");
  const { presence_penalty: presence, frequency_penalty: frequency, top_k: topK = 0 } = request;
  const mask: GenerateOptions["mask"] = (logits, tokens) => {
    for (const [id, bias] of biases) logits[id] += bias;
    const written = tokens.slice(promptLength);
    for (const id of written) logits[id] -= frequency;
    for (const id of new Set(written)) logits[id] -= presence;
  };
  return {
    maxNewTokens,
    temperature: request.temperature,
    topK: topK > 0 ? topK : undefined,
    topP: request.top_p,
    minP: request.min_p,
    // Clients draw seeds of 63 bits, to which adding 1 would do nothing.
    seed: ((request.seed ?? randomInt(2 ** 32)) % 2 ** 52) + copy,
    stop: [request.stop].flat().filter((text) => text !== ""),
    mask: biases.size > 0 || presence !== 0 || frequency !== 0 ? mask : undefined,
  };
}

/** Log-probabilities are the model's own: before the temperature, the filters, the bias and the penalties. */
export async function* generatePieces(
  { model }: Served,
  prompt: readonly number[],
  options: GenerateOptions,
  topCount: number | undefined,
): AsyncIterable<Piece> {
  if (options.maxNewTokens === 0) {
    yield { text: "", ids: [], ranked: [], finish: "length" };
    return;
  }
  for await (const { id, text, logits, finish } of generateSteps(model, [...prompt], options)) {
    yield { text, ids: [id], ranked: topCount === undefined ? [] : [rankToken(logits, id, topCount)], finish };
  }
}

export function newIds(pieces: readonly Piece[]): number[] {
  return pieces.flatMap(({ ids, echoed }) => (echoed ? [] : ids));
}
