/** POST /v1/completions */
import type { JsonObject } from "../core/json.js";
import { nameOfBytes, nameOfId } from "../data/token-bytes.js";
import { encodePrompt } from "../runtime/context.js";
import { logprobsByName, rankSequence } from "../runtime/logprobs.js";
import { HttpError } from "./errors.js";
import {
  type Choice,
  generateOptions,
  generatePieces,
  type Job,
  newIds,
  type Piece,
  requireBoundedReply,
  requireFit,
  type Served,
} from "./job.js";
import { completionSchema, MAX_CHOICES, parseRequest } from "./requests.js";

const DEFAULT_MAX_TOKENS = 16;

function listOf(prompt: string | number[] | string[] | number[][]): (string | number[])[] {
  if (typeof prompt === "string") return [prompt];
  return prompt.every((item) => typeof item === "number") ? [prompt] : prompt;
}

export function completionJob(served: Served, body: unknown): Job {
  const request = parseRequest(completionSchema, body);
  const { tokenizer, runner } = served.model;
  const prompts = listOf(request.prompt);
  if (prompts.length * request.n > MAX_CHOICES) {
    throw new HttpError(400, `That is over ${MAX_CHOICES} completions. Send several requests.`, null, "prompt");
  }
  const nameOf = request.return_tokens_as_token_ids ? nameOfId : (id: number) => nameOfBytes(tokenizer.bytesOf(id));

  let replyTokens = 0;
  const choiceOf = (prompt: string | number[], ids: number[], copy: number): Choice => {
    const maxTokens = request.max_tokens ?? Math.max(1, Math.min(DEFAULT_MAX_TOKENS, served.maxLength - ids.length));
    requireFit(served, ids, maxTokens, "prompt");
    replyTokens += maxTokens + (request.echo ? ids.length : 0);
    requireBoundedReply(replyTokens, request.logprobs, "logprobs");
    const options = generateOptions(served, request, ids.length, maxTokens, copy);
    const decoder = tokenizer.decoder({ after: request.echo ? [] : ids, skipSpecialTokens: true });
    let offset = 0;
    const offsetOf = (id: number): number => {
      const start = offset;
      offset += [...decoder.push(id)].length;
      return start;
    };
    const logprobsOf = (pieces: readonly Piece[]): JsonObject => {
      const [tokens, ranked] = [pieces.flatMap((piece) => piece.ids), pieces.flatMap((piece) => piece.ranked)];
      return {
        tokens: tokens.map(nameOf),
        token_logprobs: ranked.map((token) => token?.logprob ?? null),
        top_logprobs: ranked.map((token) => token && logprobsByName(token, nameOf)),
        text_offset: tokens.map(offsetOf),
      };
    };
    let first = true;
    const whole = (pieces: readonly Piece[]): JsonObject => {
      const tokenIds = { prompt_token_ids: first ? ids : null, token_ids: newIds(pieces) };
      first = false;
      return {
        text: pieces.map(({ text }) => text).join(""),
        logprobs: request.logprobs === undefined ? null : logprobsOf(pieces),
        ...(request.return_token_ids && tokenIds),
      };
    };
    return {
      async *pieces(signal) {
        if (request.echo) {
          const text = typeof prompt === "string" ? prompt : tokenizer.decode(ids, { skipSpecialTokens: true });
          const count = request.logprobs;
          const ranked = count === undefined ? [] : [null, ...(await rankSequence(runner, ids, count, signal))];
          yield { text, ids, ranked, echoed: true };
        }
        yield* generatePieces(served, ids, { ...options, signal }, request.logprobs);
      },
      whole,
      chunk: (piece) => whole([piece]),
    };
  };

  const encoded = prompts.map((prompt) => (typeof prompt === "string" ? encodePrompt(served.model, prompt) : prompt));
  return {
    request,
    idPrefix: "cmpl",
    objects: { whole: "text_completion", chunk: "text_completion" },
    promptTokens: encoded.reduce((sum, { length }) => sum + length, 0),
    choices: prompts.flatMap((prompt, index) =>
      Array.from({ length: request.n }, (_, copy) => choiceOf(prompt, encoded[index], copy)),
    ),
  };
}
