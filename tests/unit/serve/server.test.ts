import OpenAI from "openai";
import { afterAll, expect, onTestFinished, test, vi } from "vitest";
import type { GenerateOptions } from "../../../src/index.js";
import { sharedEngine } from "../../support/engine.js";
import { range } from "../../support/numbers.js";
import { MICRO } from "../../support/runs.js";
import { scratchFolders } from "../../support/scratch.js";
import { serveByCli, serveInProcess } from "../../support/servers.js";
import { writeTinyModel } from "../../support/tiny.js";

const scratch = scratchFolders();
await sharedEngine();
// Its head favours the letters, so that it writes text and never ends by itself.
const folder = await writeTinyModel(scratch(), {
  config: MICRO,
  edit: ({ "lm_head.weight": head }) => head.data.fill(0, 0, 100 * 32).fill(0, 126 * 32),
});
const KEY = "sk-test-123";
const { url, model, close } = await serveInProcess(folder, { apiKey: KEY, maxBodyBytes: 5000, strictName: true });
afterAll(close);
const client = new OpenAI({ baseURL: url, apiKey: KEY, maxRetries: 0 });
const GREEDY = { model: "tiny", temperature: 0, max_tokens: 8 };

async function expected(prompt: Parameters<typeof model.generate>[0], options: GenerateOptions = {}): Promise<string> {
  let all = "";
  for await (const { text } of model.generate(prompt, { maxNewTokens: 8, ...options })) all += text;
  return all;
}

function post(base: string, body: unknown, init: RequestInit = {}): Promise<Response> {
  const headers = { "content-type": "application/json", authorization: `Bearer ${KEY}` };
  const text = typeof body === "string" ? body : JSON.stringify(body);
  return fetch(`${base}/completions`, { method: "POST", headers, body: text, ...init });
}

const loadOf = async (base: string): Promise<unknown> => (await fetch(new URL("/health", base))).json();

test("the openai client lists the model, and completes texts and ids, whole and streamed", async () => {
  expect((await client.models.list()).data).toMatchObject([{ id: "tiny", max_model_len: 1024 }]);
  expect((await client.models.retrieve("tiny")).id).toBe("tiny");
  const texts = [await expected("Hi"), await expected("Ho")];
  expect(texts[0]).toMatch(/^[a-z]{8}$/);
  expect(await client.completions.create({ ...GREEDY, prompt: ["Hi", "Ho"] })).toMatchObject({
    choices: texts.map((text, index) => ({ text, index, finish_reason: "length", logprobs: null })),
    usage: { prompt_tokens: 6, completion_tokens: 16, total_tokens: 22 },
  });
  const options = { stream: true, stream_options: { include_usage: true }, echo: true } as const;
  const chunks = [];
  for await (const chunk of await client.completions.create({ ...GREEDY, ...options, prompt: [1, 75, 108] }))
    chunks.push(chunk);
  expect(chunks.flatMap(({ choices }) => choices.map(({ text }) => text))).toEqual(["Hi", ...texts[0]]);
  expect(chunks.slice(-2)).toMatchObject([{ choices: [{ finish_reason: "length" }] }, { usage: { total_tokens: 11 } }]);
});

test("the openai client chats, whole and streamed, with log-probabilities", async () => {
  const content = await expected([{ role: "user", content: "Hi" }]);
  const messages: OpenAI.ChatCompletionMessageParam[] = [{ role: "user", content: [{ type: "text", text: "Hi" }] }];
  const request = { ...GREEDY, messages, logprobs: true, top_logprobs: 2 };
  const [whole] = (await client.chat.completions.create(request)).choices;
  const [streamed] = (await client.chat.completions.stream(request).finalChatCompletion()).choices;
  expect(whole.message).toMatchObject({ role: "assistant", content });
  expect(streamed).toMatchObject(whole);
  expect(whole.logprobs?.content?.map(({ token }) => token)).toEqual([...content]);
  expect(whole.logprobs?.content?.[0].top_logprobs).toMatchObject([{ bytes: [content.charCodeAt(0)] }, {}]);
});

test("echo gives the prompt's log-probabilities", async () => {
  const [{ text, logprobs }] = (
    await client.completions.create({ ...GREEDY, prompt: "aéb", max_tokens: 0, echo: true, logprobs: 3 })
  ).choices;
  expect(text).toBe("aéb");
  expect(logprobs).toMatchObject({
    tokens: ["<s>", "a", "bytes:\\xc3", "bytes:\\xa9", "b"],
    text_offset: [0, 0, 1, 1, 2],
  });
  expect([logprobs?.token_logprobs?.[0], logprobs?.top_logprobs?.[0]]).toEqual([null, null]);
  const context = await model.context();
  context.append("aé");
  const logs = await context.logProbabilities();
  const top = range(259)
    .sort((a, b) => logs[b] - logs[a])
    .slice(0, 3);
  const entries = [...top, 101].map((id) => [String.fromCharCode(id - 3), expect.closeTo(logs[id], 4)]);
  expect(logprobs?.top_logprobs?.[4]).toEqual(Object.fromEntries(entries));
  expect(logprobs?.token_logprobs?.[4]).toBeCloseTo(logs[101], 4);
});

test("stop strings, seeds, filters, biases and penalties reach the decoding", async () => {
  const choices = async (extra: object) =>
    (await client.completions.create({ ...GREEDY, prompt: "Hi", ...extra })).choices;
  const text = await expected("Hi");
  const stop = text.slice(3, 5);
  expect(await choices({ stop })).toMatchObject([{ text: text.slice(0, text.indexOf(stop)), finish_reason: "stop" }]);
  const sampled = (seed: number) => expected("Hi", { topK: 5, seed });
  expect(await choices({ temperature: null, top_k: 5, seed: 7, n: 2 })).toMatchObject([
    { text: await sampled(7) },
    { text: await sampled(8) },
  ]);
  const [one, other] = await choices({ temperature: 1, seed: 2 ** 62, n: 2 });
  expect(one.text).not.toBe(other.text);
  for (const id of ["2", "02"])
    expect(await choices({ logit_bias: { [id]: 100 } })).toMatchObject([{ text: "", finish_reason: "stop" }]);
  const [{ text: penalized }] = await choices({ logit_bias: { 51: 100, 52: 99 }, frequency_penalty: 2 });
  expect(penalized).toBe("01010101");
});

test.each<[unknown, number, RegExp]>([
  ["{", 400, /JSON/],
  [[], 400, /JSON object/],
  [{}, 400, /^prompt: give a string/],
  [{ prompt: [] }, 400, /no tokens/],
  [{ prompt: [259] }, 400, /token id 259/],
  [{ prompt: "a", logit_bias: { 259: 1 }, stream: true }, 400, /logit_bias has the token id 259/],
  [{ prompt: "a", top_p: 2 }, 400, /^top_p/],
  [{ prompt: "a", max_tokens: 1023, stream: true }, 400, /2 tokens and 1023 new.*1024/],
  [{ prompt: ["a", "b"], n: 40 }, 400, /over 64/],
  [{ prompt: "a", n: 64, max_tokens: 900, logprobs: 100 }, 400, /over 2,000,000 log-probabilities/],
  [{ prompt: "a", suffix: "b" }, 400, /does not support suffix/],
  [{ prompt: "a", model: "other" }, 404, /has the model tiny/],
  [{ prompt: "a".repeat(5000) }, 413, /over 5000 bytes/],
])("bad request %# gets a status and a reason", async (body, status, message) => {
  const response = await post(url, body);
  expect([response.status, await response.json()]).toMatchObject([
    status,
    { error: { message: expect.stringMatching(message) } },
  ]);
});

test("a wrong key, route or port is refused", async () => {
  await expect(client.withOptions({ apiKey: "sk-test-124" }).models.list()).rejects.toThrow(OpenAI.AuthenticationError);
  expect((await fetch(`${url}/models`)).status).toBe(401);
  await expect(client.embeddings.create({ model: "tiny", input: "a" })).rejects.toThrow(OpenAI.NotFoundError);
  await expect(serveInProcess(folder, { port: Number(new URL(url).port) })).rejects.toThrow("in use");
});

test("a client that leaves frees its place, whether it runs or waits", async () => {
  const own = await serveInProcess(folder, { concurrency: 1, maxQueue: 1 });
  onTestFinished(own.close);
  const expectLoad = (running: number, waiting: number) =>
    vi.waitFor(async () => expect(await loadOf(own.url)).toEqual({ running, waiting }), 10_000);
  // Minutes of work, if nothing stops it.
  const long = { prompt: "Hi", temperature: 0, max_tokens: 1000, n: 64, logit_bias: { 2: -100 } };
  const clients = [new AbortController(), new AbortController()];
  for (const [index, { signal }] of clients.entries()) {
    post(own.url, long, { signal }).catch(() => {});
    await expectLoad(1, index);
  }
  const refused = await post(own.url, long);
  expect([refused.status, refused.headers.get("retry-after")]).toEqual([429, "1"]);
  clients[1].abort();
  await expectLoad(1, 0);
  clients[0].abort();
  await expectLoad(0, 0);
});

test("of 32 clients at once, some leaving mid-stream, each gets its own reply or a 429", async () => {
  const outcomes = await Promise.all(
    range(32).map(async (index) => {
      const leaves = index % 3 === 0;
      let text = "";
      try {
        const request = { ...GREEDY, prompt: `Client ${index}`, max_tokens: leaves ? 1000 : 8, stream: true } as const;
        for await (const { choices } of await client.completions.create(request)) {
          text += choices[0].text;
          if (leaves && text.length === 8) break;
        }
      } catch (error) {
        expect(error).toMatchObject({ status: 429, code: "queue_full" });
        return "busy";
      }
      expect(text).toBe(await expected(`Client ${index}`));
      return leaves ? "left" : "served";
    }),
  );
  expect(outcomes).toEqual(expect.arrayContaining(["left", "served"]));
  expect(outcomes.filter((outcome) => outcome !== "busy").length).toBeGreaterThanOrEqual(20);
  await vi.waitFor(async () => expect(await loadOf(url)).toEqual({ running: 0, waiting: 0 }), 10_000);
});

test("a damaged model is a server error, also within a stream", async () => {
  const damaged = await writeTinyModel(scratch(), {
    config: MICRO,
    edit: (all) => all["lm_head.weight"].data.fill(Number.NaN, 0, 1),
  });
  const own = await serveInProcess(damaged);
  onTestFinished(own.close);
  expect((await post(own.url, { prompt: "a" })).status).toBe(500);
  const stream = await client
    .withOptions({ baseURL: own.url })
    .completions.create({ ...GREEDY, prompt: "a", stream: true });
  await expect(stream[Symbol.asyncIterator]().next()).rejects.toThrow("Inf or NaN");
});

test("the command serves on loopback, logs no secret, and ends cleanly with a stream open", async () => {
  const server = await serveByCli(folder, "--api-key", KEY);
  onTestFinished(async () => void (await server.close()));
  expect(server.url).toMatch(/^http:\/\/127\.0\.0\.1:\d+\/v1$/);
  await fetch(`${server.url}/models?key=${KEY}`);
  const open = await post(server.url, { model: "any", prompt: "private", max_tokens: 1000, n: 64, stream: true });
  expect(open.status).toBe(200);
  expect(await server.close()).toBe(0);
  expect(server.output()).toMatch(/GET \/v1\/models 401[\s\S]*POST \/v1\/completions cancelled/);
  expect(server.output()).not.toMatch(/sk-test|private|Error/);
});
