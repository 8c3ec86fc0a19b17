/** An OpenAI-compatible server of a made-up model, in the dialects of real servers and with their faults. */
import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import { json } from "node:stream/consumers";
import { onTestFinished } from "vitest";

export interface MockRequest {
  prompt: string | number[];
  content: string;
  max_tokens: number;
  logprobs?: number;
  echo?: boolean;
  return_token_ids?: boolean;
  return_tokens_as_token_ids?: boolean;
}

export interface MockOptions {
  /**
   * vllm: ids, and the actual token beyond the top k. sglang: takes ids, and names tokens by text. llama: ignores
   * echo, and has /tokenize. bare: ignores echo, and knows only text.
   */
  dialect?: "vllm" | "sglang" | "llama" | "bare";
  /** How far its logits are from those of the model with 0. */
  noise?: number;
  /** Whether it adds a BOS token to texts, or to ids too. */
  bos?: "text" | "always";
  /** Added to every id of a text. */
  shift?: number;
  /** Changes a list on its way out. */
  list?: (entries: [number, number | null][], position: number) => [number, number | null][] | null;
  /** Answers in the server's place, if it gives true. */
  intercept?: (body: MockRequest, response: ServerResponse, request: IncomingMessage) => unknown;
}

/** A character is a token, whose id is its code. */
const VOCABULARY = Array.from({ length: 95 }, (_, index) => 32 + index);
const BOS = 1;

/** Likeliest first. */
export function mockLogprobs(previous: number, noise: number): [number, number][] {
  const logits = VOCABULARY.map((id) => 4 * Math.sin(previous * id + id * id) + noise * Math.cos(previous + 7 * id));
  const total = Math.log(logits.reduce((sum, logit) => sum + Math.exp(logit), 0));
  return VOCABULARY.map((id, index): [number, number] => [id, logits[index] - total]).sort((a, b) => b[1] - a[1]);
}

export function refuse(response: ServerResponse, status: number, message: string, headers = {}): true {
  response.writeHead(status, headers).end(JSON.stringify({ error: { message } }));
  return true;
}

/** Closed when the test ends. `options` may be changed while it runs. */
export async function mockServer(options: MockOptions = {}) {
  const { dialect = "vllm" } = options;
  const textOf = (id: number): string => (id === BOS ? "<s>" : String.fromCharCode(id));
  const encode = (text: string): number[] => [
    ...(options.bos ? [BOS] : []),
    ...[...text].map((letter) => letter.charCodeAt(0) + (options.shift ?? 0)),
  ];

  const completion = (body: MockRequest): object => {
    const prompt =
      typeof body.prompt === "string"
        ? encode(body.prompt)
        : [...(options.bos === "always" ? [BOS] : []), ...body.prompt];
    const ids = [...prompt];
    const after = (index: number) => mockLogprobs(ids[index - 1], options.noise ?? 0);
    while (ids.length < prompt.length + body.max_tokens) ids.push(after(ids.length)[0][0]);
    const first = body.echo && (dialect === "vllm" || dialect === "sglang") ? 0 : prompt.length;
    const shown = ids.slice(first);
    const lists = shown.map((id, offset) => {
      if (first + offset === 0) return null;
      const list = after(first + offset).filter(
        ([own], rank) => rank < (body.logprobs ?? 0) || (dialect === "vllm" && own === id),
      );
      return options.list ? options.list(list, first + offset) : list;
    });
    const nameOf = dialect === "vllm" && body.return_tokens_as_token_ids ? (id: number) => `token_id:${id}` : textOf;
    const entry = (id: number) => ({ id, token: textOf(id), bytes: [id] });
    const logprobs =
      dialect === "llama"
        ? {
            content: shown.map((id, i) => ({
              ...entry(id),
              top_logprobs: lists[i]?.map(([own, logprob]) => ({ ...entry(own), logprob })),
            })),
          }
        : {
            tokens: shown.map(nameOf),
            top_logprobs: lists.map(
              (list) => list && Object.fromEntries(list.map(([id, value]) => [nameOf(id), value])),
            ),
          };
    const told = dialect === "vllm" &&
      body.return_token_ids && { prompt_token_ids: prompt, token_ids: ids.slice(prompt.length) };
    return {
      choices: [{ text: shown.map(textOf).join(""), finish_reason: "length", logprobs, ...told }],
      usage: { prompt_tokens: prompt.length, completion_tokens: body.max_tokens },
    };
  };

  const requests: MockRequest[] = [];
  const server = createServer(async (request, response) => {
    const send = (value: object): unknown => response.end(JSON.stringify(value));
    if (request.url === "/v1/models") return send({ data: [{ id: "mock" }] });
    const body = (await json(request)) as MockRequest;
    requests.push(body);
    if (await options.intercept?.(body, response, request)) return;
    if (request.url === "/tokenize" && dialect === "llama")
      return send({ tokens: encode(body.content).map((id) => ({ id, piece: textOf(id) })) });
    if (request.url !== "/v1/completions") return refuse(response, 404, "Not found");
    if (body.max_tokens === 0 || (dialect === "bare" && typeof body.prompt !== "string"))
      return refuse(response, 400, "Bad request");
    if ((body.logprobs ?? 0) > 20) return refuse(response, 400, "logprobs is greater than max allowed: 20");
    return send(completion(body));
  });
  await new Promise<void>((resolve) => server.listen(0, "127.0.0.1", resolve));
  onTestFinished(() => void server.close().closeAllConnections());
  return { url: `http://127.0.0.1:${(server.address() as AddressInfo).port}/v1`, requests, options };
}
