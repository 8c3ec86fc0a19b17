/** Running a job, as one reply or as server-sent events. */
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import type { ServerResponse } from "node:http";
import type { JsonObject } from "../core/json.js";
import { type Job, newIds, type Piece } from "./job.js";

/** A client that reads nothing for this long is cut off, since it holds a slot. */
const STALL_MS = 30_000;

function headOf(job: Job, model: string, object: string): JsonObject {
  return { id: `${job.idPrefix}-${randomUUID()}`, object, created: Math.floor(Date.now() / 1000), model };
}

function usageOf({ promptTokens }: Job, written: number): JsonObject {
  return { prompt_tokens: promptTokens, completion_tokens: written, total_tokens: promptTokens + written };
}

export async function wholeReply(job: Job, model: string, signal: AbortSignal): Promise<JsonObject> {
  const choices: JsonObject[] = [];
  let written = 0;
  for (const [index, choice] of job.choices.entries()) {
    const pieces: Piece[] = [];
    for await (const piece of choice.pieces(signal)) pieces.push(piece);
    written += newIds(pieces).length;
    choices.push({ index, ...choice.whole(pieces), finish_reason: pieces.at(-1)?.finish });
  }
  return { ...headOf(job, model, job.objects.whole), choices, usage: usageOf(job, written) };
}

export async function* replyChunks(job: Job, model: string, signal: AbortSignal): AsyncIterable<JsonObject> {
  const withUsage = job.request.stream_options?.include_usage;
  const head = { ...headOf(job, model, job.objects.chunk), ...(withUsage && { usage: null }) };
  let written = 0;
  for (const [index, choice] of job.choices.entries()) {
    for await (const piece of choice.pieces(signal)) {
      written += newIds([piece]).length;
      yield { ...head, choices: [{ index, ...choice.chunk(piece), finish_reason: piece.finish ?? null }] };
    }
  }
  if (withUsage) yield { ...head, choices: [], usage: usageOf(job, written) };
}

/** Writes no faster than the client reads. `signal` is aborted when it leaves. */
export async function sendEvents(
  response: ServerResponse,
  chunks: AsyncIterable<JsonObject>,
  signal: AbortSignal,
  describe: (error: unknown) => object,
): Promise<void> {
  const event = (data: object): string => `data: ${JSON.stringify(data)}\n\n`;
  response.writeHead(200, { "content-type": "text/event-stream; charset=utf-8", "cache-control": "no-cache" });
  response.flushHeaders();
  try {
    for await (const chunk of chunks) {
      if (response.write(event(chunk))) continue;
      const stalled = setTimeout(() => response.destroy(), STALL_MS);
      await once(response, "drain", { signal }).finally(() => clearTimeout(stalled));
    }
    response.end("data: [DONE]\n\n");
  } catch (error) {
    if (!signal.aborted) response.end(event(describe(error)));
  }
}
