/** JSON over HTTP, with time-outs and bounded retries. */
import { request as httpRequest, type IncomingMessage } from "node:http";
import { request as httpsRequest } from "node:https";
import { setTimeout as sleep } from "node:timers/promises";
import { InputError, messageOf, RunError, systemCode } from "../../core/errors.js";
import { isObject } from "../../core/json.js";
import type { Monitor } from "../../core/monitor.js";

export interface ClientOptions extends Monitor {
  apiKey?: string;
  /** For one request. */
  timeoutSeconds: number;
  retries: number;
}

/** The server understood the request and will not do it, so asking again is no use. */
export class RefusedError extends InputError {
  constructor(
    message: string,
    readonly status: number,
  ) {
    super(message);
  }
}

/** Every attempt at a request failed. */
export class UnavailableError extends RunError {}

const FIRST_DELAY_MS = 500;
const LONGEST_BACKOFF_MS = 15_000;
const LONGEST_RETRY_AFTER_MS = 300_000;
const MAX_REPLY_BYTES = 1 << 28;
const QUOTED_LENGTH = 300;

/** The address up to and including /v1, which is added to a bare host. A bad one is not repeated: it may hold a key. */
export function parseServerUrl(text: string, flag: string): string {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (!url || !["http:", "https:"].includes(url.protocol)) {
    throw new InputError(`${flag} is not an HTTP address. Write it as http://HOST:PORT/v1.`);
  }
  if (url.username || url.password || url.search || url.hash) {
    throw new InputError(`${flag} has a password, a query or a fragment. Leave it out, and give a key with --api-key.`);
  }
  return url.origin + (url.pathname.replace(/(\/chat)?\/completions\/*$|\/+$/, "") || "/v1");
}

/** Retry-After is a number of seconds, or a date. */
export function retryDelayMs(retryAfter: string | undefined, attempt: number, now = Date.now()): number {
  const text = retryAfter?.trim() ?? "";
  const asked = /^[\d.]+$/.test(text) ? 1000 * Number(text) : Date.parse(text) - now;
  return Number.isNaN(asked) ? Math.min(LONGEST_BACKOFF_MS, FIRST_DELAY_MS * 2 ** attempt) : Math.max(0, asked);
}

interface Reply {
  status: number;
  retryAfter: string | undefined;
  text: string;
}

/** Not `fetch`, which gives up after 300 seconds whatever it is told. No redirect is followed. */
async function exchange(url: string, body: object | undefined, options: ClientOptions): Promise<Reply> {
  const { apiKey, signal, timeoutSeconds } = options;
  signal?.throwIfAborted();
  const headers = {
    ...(body && { "content-type": "application/json" }),
    ...(apiKey && { authorization: `Bearer ${apiKey}` }),
  };
  const request = (url.startsWith("https:") ? httpsRequest : httpRequest)(url, {
    method: body ? "POST" : "GET",
    headers,
  });
  let stopped: Error | undefined;
  const stop = (cause: string): void => {
    stopped = new Error(cause);
    request.destroy(stopped);
  };
  const abort = (): void => stop("stopped");
  const timer = setTimeout(stop, 1000 * timeoutSeconds, `no answer within ${timeoutSeconds} s, the --timeout`);
  signal?.addEventListener("abort", abort);
  try {
    const response = await new Promise<IncomingMessage>((resolve, reject) => {
      request
        .on("response", resolve)
        .on("error", reject)
        .end(body && JSON.stringify(body));
    });
    const chunks: Buffer[] = [];
    let length = 0;
    for await (const chunk of response) {
      chunks.push(chunk);
      length += chunk.length;
      if (length > MAX_REPLY_BYTES) throw new Error("the reply is too long");
    }
    const text = Buffer.concat(chunks).toString();
    return { status: response.statusCode ?? 0, retryAfter: response.headers["retry-after"], text };
  } catch (error) {
    throw stopped ?? error;
  } finally {
    clearTimeout(timer);
    signal?.removeEventListener("abort", abort);
  }
}

function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

/** What a server said, which may repeat the key. */
function quote(text: string, apiKey: string | undefined): string {
  const body = parseJson(text);
  const error = isObject(body) ? (body.error ?? body) : undefined;
  const message = isObject(error) ? (error.message ?? error.detail) : error;
  let said = typeof message === "string" ? message : text;
  for (const form of apiKey ? [apiKey, JSON.stringify(apiKey).slice(1, -1), encodeURIComponent(apiKey)] : []) {
    said = said.replaceAll(form, "[key]");
  }
  return said
    .replace(/[\s\p{Cc}]+/gu, " ")
    .trim()
    .slice(0, QUOTED_LENGTH)
    .replace(/\.$/, "");
}

function describeFailure(error: unknown): string {
  const code = systemCode(error);
  if (code === "ECONNRESET" || code === "EPIPE") return "the server dropped the connection";
  return code === "ECONNREFUSED" ? "the connection was refused" : messageOf(error) || String(code);
}

function refusal(url: string, status: number, said: string): RefusedError {
  const cause =
    status < 400
      ? "a redirect, which mtcli does not follow. Give the final address"
      : status === 401 || status === 403
        ? `${said}. Check --api-key`
        : status === 404 || status === 405
          ? `${said}. Check the address, which usually ends in /v1, and the model's name`
          : said;
  return new RefusedError(`${url} answered with status ${status}: ${cause}.`, status);
}

/** A POST, or a GET without `body`. */
export async function requestJson(url: string, body: object | undefined, options: ClientOptions): Promise<unknown> {
  for (let attempt = 0; ; attempt++) {
    const reply = await exchange(url, body, options).catch(describeFailure);
    options.signal?.throwIfAborted();
    let [failure, delay] = ["", retryDelayMs(typeof reply === "string" ? undefined : reply.retryAfter, attempt)];
    if (typeof reply === "string") failure = reply;
    else if (reply.status < 300) {
      const value = parseJson(reply.text);
      if (value !== undefined) return value;
      failure = `the reply is not JSON: ${quote(reply.text, options.apiKey)}`;
    } else {
      const { status } = reply;
      const said = quote(reply.text, options.apiKey);
      // Some versions of llama-server refuse `echo` with status 500.
      const passing = status === 408 || status === 429 || (status >= 500 && status !== 501 && !/\becho\b/.test(said));
      if (!passing) throw refusal(url, status, said);
      failure = `status ${status}: ${said}`;
    }
    if (delay > LONGEST_RETRY_AFTER_MS) {
      throw new UnavailableError(
        `${url} asks for a wait of ${Math.round(delay / 1000)} s (${failure}). Try again then.`,
      );
    }
    if (attempt === options.retries) {
      const times = attempt === 0 ? "" : ` ${attempt + 1} times`;
      throw new UnavailableError(`${url} failed${times} (${failure}). Check the server, or lower --concurrency.`);
    }
    await sleep(delay, undefined, { signal: options.signal }).catch(() => options.signal?.throwIfAborted());
  }
}
