/** POST /v1/chat/completions */
import type { JsonObject } from "../core/json.js";
import { nameOfBytes } from "../data/token-bytes.js";
import type { TokenLogprob } from "../runtime/logprobs.js";
import { HttpError } from "./errors.js";
import {
  type Choice,
  generateOptions,
  generatePieces,
  type Job,
  type Piece,
  requireBoundedReply,
  requireFit,
  type Served,
} from "./job.js";
import { chatSchema, parseRequest } from "./requests.js";

export function chatJob(served: Served, body: unknown): Job {
  const request = parseRequest(chatSchema, body);
  const { tokenizer } = served.model;
  if (!tokenizer.hasChatTemplate) throw new HttpError(400, "This model has no chat template. Use /v1/completions.");
  if (request.top_logprobs && !request.logprobs) {
    throw new HttpError(400, "top_logprobs needs logprobs: true.", null, "top_logprobs");
  }
  const variables = request.chat_template_kwargs;
  const text = tokenizer.applyChatTemplate(request.messages, { addGenerationPrompt: true, variables });
  const ids = tokenizer.encode(text, { addSpecialTokens: false });
  const maxTokens = request.max_completion_tokens ?? request.max_tokens ?? Math.max(1, served.maxLength - ids.length);
  requireFit(served, ids, maxTokens, "messages");
  const topCount = request.logprobs ? (request.top_logprobs ?? 0) : undefined;
  requireBoundedReply(request.n * maxTokens, topCount, "top_logprobs");

  const entryOf = ({ id, logprob }: TokenLogprob): JsonObject => {
    const bytes = tokenizer.bytesOf(id);
    return { token: nameOfBytes(bytes), logprob, bytes: [...bytes] };
  };
  const logprobsOf = (pieces: readonly Piece[]): JsonObject | null => {
    const tokens = pieces.flatMap(({ ranked }) => ranked).filter((token) => token !== null);
    const content = tokens.map((token) => ({ ...entryOf(token), top_logprobs: token.top.map(entryOf) }));
    return request.logprobs ? { content, refusal: null } : null;
  };

  const choiceOf = (copy: number): Choice => {
    const options = generateOptions(served, request, ids.length, maxTokens, copy);
    const opening: Piece = { text: "", ids: [], ranked: [] };
    return {
      async *pieces(signal) {
        yield opening;
        yield* generatePieces(served, ids, { ...options, signal }, topCount);
      },
      whole: (pieces) => ({
        message: { role: "assistant", content: pieces.map((piece) => piece.text).join(""), refusal: null },
        logprobs: logprobsOf(pieces),
      }),
      chunk: (piece) =>
        piece === opening
          ? { delta: { role: "assistant", content: "" }, logprobs: null }
          : { delta: { content: piece.text }, logprobs: logprobsOf([piece]) },
    };
  };
  return {
    request,
    idPrefix: "chatcmpl",
    objects: { whole: "chat.completion", chunk: "chat.completion.chunk" },
    promptTokens: ids.length,
    choices: Array.from({ length: request.n }, (_, copy) => choiceOf(copy)),
  };
}
