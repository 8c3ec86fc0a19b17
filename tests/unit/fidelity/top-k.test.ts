import { appendFileSync, existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { beforeEach, describe, expect, onTestFinished, test, vi } from "vitest";
import { parseServerUrl, retryDelayMs } from "../../../src/fidelity/top-k/client.js";
import { compareLists } from "../../../src/fidelity/top-k/compare.js";
import { readPrompts } from "../../../src/fidelity/top-k/prompts.js";
import { checkFidelity, InputError } from "../../../src/index.js";
import { checkTopK, type TopKOptions, type TopKReport } from "../../../src/pipeline/top-k-fidelity.js";
import { sharedEngine } from "../../support/engine.js";
import { type MockOptions, type MockRequest, mockServer, refuse } from "../../support/mock-server.js";
import { failureOf, MICRO, readJson } from "../../support/runs.js";
import { scratchFolders } from "../../support/scratch.js";
import { runCliAsync, serveInProcess } from "../../support/servers.js";
import { writeTinyModel } from "../../support/tiny.js";

// Waits between retries are recorded, and not waited for.
vi.mock("node:timers/promises", () => ({ setTimeout: vi.fn(async () => {}) }));
beforeEach(() => void vi.mocked(sleep).mockClear());
const waits = (): unknown[] => vi.mocked(sleep).mock.calls.map(([ms]) => ms);

const scratch = scratchFolders();
await sharedEngine();

function writeLines(records: readonly object[], path = join(scratch(), "lines.jsonl")): string {
  writeFileSync(path, records.map((record) => `${JSON.stringify(record)}\n`).join(""));
  return path;
}

const readLines = (path: string) =>
  readFileSync(path, "utf8")
    .trim()
    .split("\n")
    .map((line) => JSON.parse(line));

const PROMPTS = ["a red fox", "blue whale", "green tree", "old clock", "quiet lake", "tall hill"];
const SMALL = { dataset: writeLines(PROMPTS.map((text) => ({ text }))), maxNewTokens: 4, topK: 5 };
/** After each prompt's first character, and the new ones. */
const POSITIONS = PROMPTS.join("").length + 3 * PROMPTS.length;

const mentions = ({ prompt }: MockRequest, text: string): boolean =>
  (typeof prompt === "string" ? prompt : String.fromCharCode(...(prompt ?? []))).includes(text);

async function reportOf(options: TopKOptions): Promise<TopKReport> {
  return readJson((await checkTopK({ ...SMALL, output: join(scratch(), "report.json"), ...options })).path);
}

async function between(base: MockOptions, candidate: MockOptions, options: TopKOptions = {}): Promise<TopKReport> {
  return reportOf({ baseUrl: (await mockServer(base)).url, quantUrl: (await mockServer(candidate)).url, ...options });
}

test("a position's metrics are over the union of the lists, with a floor", () => {
  const list = (entries: Record<string, number>) =>
    new Map(Object.entries(entries).map(([name, p]) => [name, Math.log(p)]));
  const score = compareLists(list({ a: 0.6, b: 0.2 }), list({ c: 0.3, a: 0.2 }), "b");
  expect(score).toEqual({
    kl: expect.closeTo(0.75 * Math.log(0.75 / 0.4) + 0.25 * Math.log(0.25 / 2e-9), 6),
    ear: expect.closeTo(0.4, 6),
    mismatch: 1,
    baseNll: -Math.log(0.2),
    candidateNll: -Math.log(1e-9),
  });
});

describe("servers of different kinds", () => {
  const DIALECTS = ["vllm", "sglang", "llama"] as const;

  test.each(DIALECTS.flatMap((base) => DIALECTS.map((candidate) => [base, candidate])))(
    "%s and %s give 0 for one model",
    async (base, candidate) => {
      const report = await between({ dialect: base }, { dialect: candidate });
      expect(report).toMatchObject({
        config: {
          token_names: [base, candidate].includes("sglang") ? "text" : "ids",
          base_model: "mock",
          n_prompts_used: 6,
        },
        generation: { kl: { n: 24 } },
        overall: {
          kl: { mean: 0, ci95: [0, 0], n: POSITIONS },
          ear: { mean: 1 },
          mismatch: { mean: 0 },
          delta_nll: { mean: 0 },
        },
        skipped_count: 0,
      });
      expect(/ignores echo.*a request of its own/.test(report.warnings.join())).toBe(
        [base, candidate].includes("llama"),
      );
    },
  );

  test("one request for each position gives what echo gives", async () => {
    const { overall, generation } = await between({ dialect: "sglang" }, { dialect: "sglang", noise: 0.3 });
    expect(overall.kl.mean).toBeGreaterThan(0.01);
    for (const dialect of ["llama", "bare"] as const) {
      expect((await between({ dialect: "sglang" }, { dialect, noise: 0.3 })).overall).toEqual(overall);
    }
    // Nothing tells where the prompt's tokens start, so only the new ones are compared.
    const blind = await between({ dialect: "bare" }, { dialect: "bare", noise: 0.3 });
    expect(blind).toMatchObject({ prefill: { kl: null }, generation, positions: { unscored: POSITIONS - 24 } });
  });

  test("a server that refuses echo, or unknown fields, is asked without them", async () => {
    const strict: MockOptions = {
      intercept: (body, response) => "return_token_ids" in body && refuse(response, 400, "Unknown field"),
    };
    const old: MockOptions = {
      dialect: "llama",
      intercept: (body, response) => body.echo && refuse(response, 500, "Only no echo is supported"),
    };
    expect((await between(strict, old)).overall.kl).toMatchObject({ mean: 0, n: POSITIONS });
    expect(waits()).toEqual([]);
  });

  test("ids are sent where they are taken, in three requests for each prompt", async () => {
    const server = await mockServer();
    await reportOf({ baseUrl: server.url, quantUrl: server.url });
    expect(server.requests.filter((body) => mentions(body, "red fox"))).toMatchObject([
      { prompt: "a red fox", max_tokens: 4, temperature: 0 },
      ...new Array(2).fill({ prompt: expect.any(Array), max_tokens: 1, echo: true, logprobs: 5 }),
    ]);
  });
});

describe("faults", () => {
  test("a BOS that one server adds is named, and does no harm where ids are taken", async () => {
    const report = await between({}, { bos: "text" });
    expect(report.warnings.join()).toContain("candidate adds a BOS");
    expect(report.overall.kl).toMatchObject({ mean: 0, n: POSITIONS });
    for (const dialect of ["vllm", "sglang", "llama"] as const) {
      await expect(between({}, { dialect, bos: "always" })).rejects.toThrow(
        /Every prompt was skipped[\s\S]*adds a BOS/,
      );
    }
    expect((await between({ bos: "always" }, { bos: "always" })).overall.kl.mean).toBe(0);
  });

  test("another tokenizer is refused, or its prompts are skipped", async () => {
    await expect(between({}, { shift: 200 })).rejects.toThrow("different tokenizers");
    await expect(between({ dialect: "sglang" }, { dialect: "sglang", shift: 1 })).rejects.toThrow("Token 1 differs");
  });

  test.each([-9999, null])("%s in place of a log-probability is counted, and never compared", async (value) => {
    const last: MockOptions["list"] = (entries) =>
      entries.map(([id, logprob], rank) => [id, rank === 4 ? value : logprob]);
    const some = await between({}, { list: last });
    expect(some.positions.with_placeholders).toBe(POSITIONS);
    expect(some.warnings.join()).toContain("-9999 or null");
    expect(some.overall.kl.mean).toBeLessThan(-Math.log(1e-9) / 4);
    const all: MockOptions = { list: (entries) => entries.map(([id]) => [id, value]) };
    await expect(between(all, all)).rejects.toThrow(/no token was compared[\s\S]*null or -9999/);
  });

  test("null lists are left out, and a server with no others is refused", async () => {
    const report = await between({}, { list: (entries, position) => (position === 2 ? null : entries) });
    expect(report.positions).toMatchObject({ compared: POSITIONS - 6, unscored: 6 });
    expect(report.warnings.join()).toContain(`6 of ${POSITIONS} positions were left out`);
    await expect(between({}, { list: () => null })).rejects.toThrow("gives no log-probabilities");
    await expect(between({}, { list: (entries) => entries.map(([id]) => [id, 3]) })).rejects.toThrow("above 0");
  });

  test("passing failures are retried, after the wait that the server asks for", async () => {
    const faults: NonNullable<MockOptions["intercept"]>[] = [
      (_, response) => refuse(response, 429, "Busy", { "retry-after": "7" }),
      (_, response) => response.destroy(),
      (_, response) => response.writeHead(200, { "content-length": 99 }).write("{", () => response.destroy()) || true,
      (_, response) => response.end("<html>"),
    ];
    const report = await between(
      {},
      { intercept: (body, ...rest) => mentions(body, "fox") && faults.shift()?.(body, ...rest) },
    );
    expect(report).toMatchObject({ skipped_count: 0, overall: { kl: { n: POSITIONS } } });
    expect(waits()).toEqual([7000, 1000, 2000, 4000]);
    expect(retryDelayMs("Thu, 01 Jan 1970 00:01:00 GMT", 0, 15_000)).toBe(45_000);
  });

  test.each<[string, NonNullable<MockOptions["intercept"]>, number, RegExp]>([
    ["is dropped", (_, response) => response.destroy(), 3, /failed 3 times \(the server dropped the connection/],
    ["is too long", (_, response) => refuse(response, 400, "Too long"), 1, /status 400: Too long/],
    [
      "must wait a day",
      (_, response) => refuse(response, 503, "Later", { "retry-after": "86400" }),
      1,
      /wait of 86400 s/,
    ],
    ["gets no completion", (_, response) => response.end("{}"), 1, /not an OpenAI completion/],
  ])("a prompt that %s is skipped with the reason, after bounded retries", async (_, fault, attempts, reason) => {
    const server = await mockServer({ intercept: (body, ...rest) => mentions(body, "whale") && fault(body, ...rest) });
    const report = await reportOf({ baseUrl: server.url, quantUrl: server.url, retries: 2 });
    expect(report).toMatchObject({
      skipped_count: 1,
      skipped_examples: [expect.stringMatching(reason)],
      config: { n_prompts_used: 5 },
    });
    expect(server.requests.filter((body) => mentions(body, "whale"))).toHaveLength(attempts);
  });

  test("a silent server times out, a redirect is not followed, and too large a k is explained", async () => {
    await expect(
      between({ intercept: () => true }, {}, { timeout: 0.05, retries: 1, baseModel: "mock" }),
    ).rejects.toThrow("no answer within 0.05 s");
    const elsewhere = await mockServer();
    const moved: MockOptions = {
      intercept: (_, response) => refuse(response, 307, "", { location: `${elsewhere.url}/completions` }),
    };
    await expect(between(moved, {})).rejects.toThrow("does not follow");
    expect(elsewhere.requests).toEqual([]);
    await expect(between({}, {}, { topK: 21 })).rejects.toThrow(/max allowed: 20.*lower --top-k/);
  });

  test("no more than --concurrency requests are open at once", async () => {
    let [open, most] = [0, 0];
    const intercept = async (): Promise<void> => {
      most = Math.max(most, ++open);
      await new Promise((resolve) => setTimeout(resolve, 10));
      open--;
    };
    await between({ intercept }, { intercept }, { concurrency: 2 });
    expect(most).toBe(2);
  });

  test.each([
    ["the same model", 0, false],
    ["another model under the same name", 0.3, true],
  ])("a run that a dead server ended goes on with %s", async (_, noise, redone) => {
    const [base, candidate] = [await mockServer(), await mockServer()];
    candidate.options.intercept = (body, response) =>
      PROMPTS.slice(2).some((text) => mentions(body, text)) && response.destroy();
    const output = join(scratch(), "report.json");
    const options = { baseUrl: base.url, quantUrl: candidate.url, output, concurrency: 1, apiKey: "sk-secret" };
    await expect(reportOf(options)).rejects.toThrow(/dropped the connection.*3 prompts in a row/);
    expect(existsSync(output)).toBe(false);
    expect(readFileSync(`${output}.progress`, "utf8")).not.toContain(options.apiKey);
    appendFileSync(`${output}.progress`, '\n[{"prompt_idx":2,"pro');

    Object.assign(candidate.options, { intercept: undefined, noise });
    base.requests.length = 0;
    const resumed = await reportOf(options);
    expect(base.requests.some((body) => mentions(body, PROMPTS[0]))).toBe(redone);
    expect(existsSync(`${output}.progress`)).toBe(false);
    expect(resumed).toEqual(await reportOf(options));
  });
});

describe("the split modes", () => {
  async function split(base: MockOptions, candidate: MockOptions, options: TopKOptions = {}) {
    const [baseJsonl, quantJsonl] = ["base", "quant"].map((name) => join(scratch(), `${name}.jsonl`));
    await checkTopK({
      ...SMALL,
      mode: "collect-base",
      baseUrl: (await mockServer(base)).url,
      outputCollect: baseJsonl,
      ...options,
    });
    const replay = {
      mode: "collect-quant",
      quantUrl: (await mockServer(candidate)).url,
      teacherJsonl: baseJsonl,
    } as const;
    await checkTopK({ ...replay, outputCollect: quantJsonl });
    return { baseJsonl, quantJsonl, replay, report: await reportOf({ mode: "compare", baseJsonl, quantJsonl }) };
  }

  test("give what full gives, through files in index order", async () => {
    const base: MockOptions = {
      intercept: (body, response) => mentions(body, "whale") && refuse(response, 400, "Too long"),
    };
    const { baseJsonl, quantJsonl, report, replay } = await split(base, { noise: 0.3 });
    const { prefill, generation, overall } = await between(base, { noise: 0.3 });
    expect(report).toMatchObject({
      prefill,
      generation,
      overall,
      skipped_count: 1,
      config: { mode: "compare", n_shared: 5 },
    });
    const [ours, theirs] = [baseJsonl, quantJsonl].map(readLines);
    expect(ours.map((record) => record.prompt_idx)).toEqual([0, 1, 2, 3, 4, 5]);
    expect(ours[0]).toMatchObject({
      prompt: "a red fox",
      gen_text: expect.stringMatching(/^.{4}$/),
      prompt_token_count: 9,
    });
    expect([ours[1].skipped, theirs[1].skipped, theirs[0].top_logprobs[0], theirs[0].tokens.length]).toEqual([
      true,
      true,
      null,
      13,
    ]);

    await checkTopK({ ...replay, outputCollect: quantJsonl });
    await expect(checkTopK({ ...replay, outputCollect: baseJsonl })).rejects.toThrow("is there already");
    await expect(checkTopK({ ...replay, outputCollect: quantJsonl, topK: 6 })).rejects.toThrow("--top-k 5");
    await expect(checkTopK({ ...replay, outputCollect: quantJsonl, teacherJsonl: quantJsonl })).rejects.toThrow(
      "lacks prompt",
    );
  });

  test("need --by-text for a candidate that cannot name ids", async () => {
    await expect(split({}, { dialect: "sglang" })).rejects.toThrow("--by-text");
    expect((await split({}, { dialect: "sglang" }, { byText: true })).report.overall.kl.mean).toBe(0);
  });

  test("collect-quant replays a file of Model Optimizer's, which has only texts", async () => {
    const { baseJsonl, quantJsonl, replay, report } = await split({}, { noise: 0.3 }, { byText: true });
    writeLines(
      readLines(baseJsonl).map(({ token_ids, top_k, format_version, ...theirs }) => theirs),
      baseJsonl,
    );
    await checkTopK({ ...replay, topK: 5, outputCollect: quantJsonl });
    expect(await reportOf({ mode: "compare", baseJsonl, quantJsonl })).toEqual(report);
  });

  const record = (prompt_idx: number, p: number, tokens = ["a", "b"]) => ({
    prompt_idx,
    prompt_token_count: 2,
    tokens,
    top_logprobs: tokens.map((_, index) => (index ? { b: Math.log(p), ["__proto__"]: Math.log(1 - p) } : null)),
  });

  test("compare joins Model Optimizer's files by index", async () => {
    const baseJsonl = writeLines([record(2, 0.8), record(0, 0.8), record(1, 0.8)]);
    const quantJsonl = writeLines([record(1, 0.8, ["a", "c", "d"]), record(2, 0.4)]);
    expect(await reportOf({ mode: "compare", baseJsonl, quantJsonl })).toMatchObject({
      prefill: {
        kl: { mean: expect.closeTo(0.8 * Math.log(2) + 0.2 * Math.log(1 / 3), 9), n: 1 },
        ear: { mean: expect.closeTo(0.6, 9) },
        mismatch: { mean: 1 },
        delta_nll: { mean: expect.closeTo(Math.log(2), 9) },
      },
      generation: { kl: null, ear: null, mismatch: null, delta_nll: null },
      skipped_examples: [
        "prompt 0: The candidate has no record of it.",
        expect.stringMatching(/^prompt 1: The token counts differ/),
      ],
    });
  });

  test.each<[object[], RegExp]>([
    [[], /is empty/],
    [[record(0, 0.5), record(0, 0.5)], /line 2: prompt_idx 0 comes twice/],
    [[{ ...record(0, 0.5), top_logprobs: [null] }], /line 1: top_logprobs/],
    [[{ text: "a" }], /line 1: prompt_idx/],
  ])("compare refuses bad file %#", async (records, message) => {
    const file = writeLines(records);
    await expect(reportOf({ mode: "compare", baseJsonl: file, quantJsonl: file })).rejects.toThrow(message);
  });
});

test("mtcli serve agrees with the model in process, and with the full vocabulary when k covers it", async () => {
  const [base, candidate] = await Promise.all([0, 1].map((seed) => writeTinyModel(scratch(), { config: MICRO, seed })));
  const servers = [await serveInProcess(base), await serveInProcess(candidate)];
  onTestFinished(async () => void (await Promise.all(servers.map((server) => server.close()))));
  const [baseUrl, quantUrl] = servers.map(({ url }) => url);
  const { overall } = await reportOf({ base, candidate });
  for (const sides of [
    { baseUrl, quantUrl },
    { base, quantUrl },
    { baseUrl, candidate },
  ])
    expect((await reportOf(sides)).overall).toEqual(overall);
  for (const byText of [false, true]) {
    expect(await reportOf({ baseUrl, candidate: base, byText })).toMatchObject({
      overall: { kl: { mean: 0 } },
      skipped_count: 0,
    });
  }

  const data = writeLines([{ text: "one short text" }]);
  const full = await checkFidelity({ base, candidate, data, numPrompts: 1, seqLen: 15, maxNewTokens: 0 });
  const listed = await reportOf({ base, candidate, dataset: data, maxNewTokens: 0, topK: 259 });
  for (const name of ["kl", "ear", "mismatch", "delta_nll"] as const)
    expect(listed.overall[name].mean).toBeCloseTo(full.overall[name].mean, 4);
});

test("prompts are records or pieces of a text, cut by characters", async () => {
  const text = join(scratch(), "text.txt");
  writeFileSync(text, "\none two three\n\nfour");
  expect(await readPrompts(text, 9, 9, {})).toEqual(["one two", "three", "four"]);
  const records = [
    { text: " " },
    { text: "🌍🌍🌍🌍" },
    { messages: ["a", "b"].map((content) => ({ role: "user", content })) },
    { text: "c" },
  ];
  expect(await readPrompts(writeLines(records), 2, 3, {})).toEqual(["🌍🌍🌍", "a\nb"]);
  expect(new Set(await readPrompts(undefined, 128, 2000, {})).size).toBe(48);
});

test("no address is assumed, and one with a secret is refused without repeating it", async () => {
  const { url, requests } = await mockServer();
  await expect(reportOf({ baseUrl: url })).rejects.toThrow("needs --quant-url");
  await expect(reportOf({ baseUrl: url, base: "model", quantUrl: url })).rejects.toThrow("not both");
  for (const bad of [url.replace("//", "//me:secret@"), `${url}?key=secret`, "secret"]) {
    const error = await failureOf(reportOf({ baseUrl: url, quantUrl: bad }));
    expect([error instanceof InputError, error.message.includes("secret")]).toEqual([true, false]);
  }
  expect(requests).toEqual([]);
  for (const form of [url.replace("/v1", ""), `${url}/`, `${url}/completions`])
    expect(parseServerUrl(form, "")).toBe(url);
});

test("the command writes its default report, gates, and shows the key nowhere", async () => {
  const key = 'sk-very"secret';
  const intercept: MockOptions["intercept"] = (body, response, { headers: { authorization } }) =>
    authorization !== `Bearer ${key}`
      ? refuse(response, 401, `Bad ${authorization}`)
      : mentions(body, "ferry") && refuse(response, 400, `No, ${authorization}`);
  const [base, candidate] = [await mockServer({ intercept }), await mockServer({ noise: 0.3 })];
  const folder = scratch();
  const args = [
    "fidelity",
    "--base-url",
    base.url,
    "--base-model",
    "a",
    "--quant-url",
    candidate.url,
    "--quant-model",
    "b",
    "--num-prompts",
    "2",
  ];
  const run = await runCliAsync([...args, "--api-key", key, "--max-kl", "0.001"], folder);
  expect(run).toMatchObject({
    status: 3,
    stdout: expect.stringMatching(/overall[\s\S]*1 used, 1 skipped[\s\S]*Bearer \[key\][\s\S]*Gate failed/),
  });
  expect(readdirSync(folder)).toEqual(["fidelity_report.json"]);
  const report = readJson(folder, "fidelity_report.json");
  expect(report.config).toMatchObject({
    mode: "full",
    quant_model: "b",
    top_k: 16,
    max_new_tokens: 128,
    max_prompt_chars: 2000,
  });
  const refused = await runCliAsync([...args, "--api-key", "sk-other-secret"], folder);
  expect(refused).toMatchObject({ status: 2, stderr: expect.stringContaining("Check --api-key") });
  const mistyped = await runCliAsync([...args, `--apikey=${key}`], folder);
  expect(mistyped).toMatchObject({ status: 2, stderr: expect.stringContaining("unknown option '--apikey'") });
  expect(JSON.stringify([run, refused, mistyped, report])).not.toContain("secret");
});

test("the finished prompts are kept when the report cannot be written", async () => {
  const output = join(scratch(), "report.json");
  mkdirSync(`${output}.partial`);
  await expect(between({}, {}, { output })).rejects.toThrow("report.json.partial");
  expect(readLines(`${output}.progress`)).toHaveLength(1 + PROMPTS.length);
});
