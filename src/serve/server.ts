import { createHash, timingSafeEqual } from "node:crypto";
import type { AddressInfo } from "node:net";
import { type FastifyInstance, type FastifyReply, fastify } from "fastify";
import { InputError, messageOf, systemCode } from "../core/errors.js";
import { type Monitor, note, warn } from "../core/monitor.js";
import type { TextModel } from "../runtime/steps.js";
import { chatJob } from "./chat.js";
import { completionJob } from "./completions.js";
import { asHttpError, errorBody, HttpError } from "./errors.js";
import type { Job, Served } from "./job.js";
import { Queue } from "./queue.js";
import { replyChunks, sendEvents, wholeReply } from "./replies.js";

export interface ServeOptions extends Pick<Monitor, "onProgress"> {
  /** As /v1/models lists it. */
  name: string;
  /** Whether a request that names another model is refused. */
  strictName?: boolean;
  host?: string;
  /** 0 takes a free one. */
  port?: number;
  apiKey?: string;
  concurrency?: number;
  maxQueue?: number;
  maxLength?: number;
  maxBodyBytes?: number;
}

export interface Server {
  /** Ends in /v1. */
  url: string;
  /** Cuts off the requests that are running. */
  close(): Promise<void>;
}

const DEFAULT_MAX_LENGTH = 8192;
/** For a client to send its request in. */
const REQUEST_TIMEOUT_MS = 60_000;
const HEALTH = "/health";

function requireKey(header: string | undefined, key: string): void {
  const digest = (text: string): Buffer => createHash("sha256").update(text).digest();
  if (timingSafeEqual(digest(/^Bearer +(.*)$/i.exec(header ?? "")?.[1] ?? ""), digest(key))) return;
  throw new HttpError(401, "The API key is missing or wrong. Send it as Authorization: Bearer KEY.", "invalid_api_key");
}

function createApp(served: Served, options: ServeOptions): FastifyInstance {
  const { name, apiKey, concurrency = 4, maxQueue = 16, maxBodyBytes = 1 << 20 } = options;
  const app = fastify({ bodyLimit: maxBodyBytes, requestTimeout: REQUEST_TIMEOUT_MS, forceCloseConnections: true });
  const queue = new Queue(concurrency, maxQueue);

  const refusalOf = (error: unknown): HttpError => {
    const refusal = asHttpError(error, maxBodyBytes);
    if (refusal.status >= 500) warn(options, (error instanceof Error && error.stack) || messageOf(error));
    return refusal;
  };
  const requireName = (asked: string | undefined): void => {
    if (!options.strictName || asked === undefined || asked === name) return;
    throw new HttpError(404, `This server has the model ${name}, and no other.`, "model_not_found", "model");
  };
  const answer = async (prepare: () => Job, reply: FastifyReply): Promise<void> => {
    // Before the prompt is tokenized, so that a refusal costs little.
    queue.requireRoom();
    const job = prepare();
    requireName(job.request.model);
    const controller = new AbortController();
    const { signal } = controller;
    if (reply.raw.destroyed) controller.abort();
    reply.raw.once("close", () => controller.abort());
    try {
      await queue.run(signal, async () => {
        if (!job.request.stream) return void reply.send(await wholeReply(job, name, signal));
        reply.hijack();
        await sendEvents(reply.raw, replyChunks(job, name, signal), signal, (error) => errorBody(refusalOf(error)));
      });
    } catch (error) {
      if (!signal.aborted) throw error;
      reply.hijack();
    }
  };

  app.addHook("onRequest", async ({ headers, method, routeOptions }, reply) => {
    const route = routeOptions.url;
    if (route === HEALTH) return;
    const start = performance.now();
    // Only the route is logged: a path, a query or a body may hold a secret.
    reply.raw.once("close", () => {
      const outcome = reply.raw.writableFinished ? reply.raw.statusCode : "cancelled";
      note(options, `${method} ${route ?? "(no such route)"} ${outcome} ${Math.round(performance.now() - start)} ms`);
    });
    if (apiKey !== undefined) requireKey(headers.authorization, apiKey);
  });
  app.setErrorHandler((error, _, reply) => {
    const refusal = refusalOf(error);
    if (refusal.status === 429) reply.header("retry-after", "1");
    return reply.status(refusal.status).send(errorBody(refusal));
  });
  app.setNotFoundHandler(() => {
    throw new HttpError(404, "This server has GET /v1/models, POST /v1/completions and POST /v1/chat/completions.");
  });

  const created = Math.floor(Date.now() / 1000);
  const card = { id: name, object: "model", created, owned_by: "mtcli", max_model_len: served.maxLength };
  app.get(HEALTH, async () => queue.load);
  app.get("/v1/models", async () => ({ object: "list", data: [card] }));
  app.get<{ Params: { "*": string } }>("/v1/models/*", async ({ params }) => {
    requireName(params["*"]);
    return card;
  });
  app.post("/v1/completions", ({ body }, reply) => answer(() => completionJob(served, body), reply));
  app.post("/v1/chat/completions", ({ body }, reply) => answer(() => chatJob(served, body), reply));
  return app;
}

/** Serves OpenAI's completions and chat completions. */
export async function startServer(model: TextModel, options: ServeOptions): Promise<Server> {
  const { contextLength } = model.runner.origin;
  const { host = "127.0.0.1", port = 8000, maxLength = Math.min(contextLength, DEFAULT_MAX_LENGTH) } = options;
  if (maxLength > contextLength) {
    throw new InputError(
      `--max-length is ${maxLength}, but the model's context has ${contextLength} tokens. Lower it.`,
    );
  }
  if (host.trim() === "") throw new InputError("--host is empty. Give an address, or leave it out for 127.0.0.1.");
  const app = createApp({ model, maxLength }, options);
  try {
    await app.listen({ host, port });
  } catch (error) {
    const cause = systemCode(error) === "EADDRINUSE" ? "it is in use" : messageOf(error);
    throw new InputError(`Cannot listen on port ${port} of ${host} (${cause}). Choose another --port or --host.`);
  }
  const bound = app.server.address() as AddressInfo;
  if (options.apiKey === undefined && !/^(127\.|::1$)/.test(bound.address)) {
    warn(options, `Anyone who can reach ${bound.address} can use this server. Give --api-key, or leave out --host.`);
  }
  const address = bound.family === "IPv6" ? `[${bound.address}]` : bound.address;
  return { url: `http://${address}:${bound.port}/v1`, close: () => app.close() };
}
