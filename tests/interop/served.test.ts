import { execFile } from "node:child_process";
import { join, resolve } from "node:path";
import { promisify } from "node:util";
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import OpenAI from "openai";
import { beforeAll, describe, expect, onTestFinished, test, vi } from "vitest";
import { compress, load, loadTokenizer } from "../../src/index.js";
import { checkTopK, type TopKOptions, type TopKReport } from "../../src/pipeline/top-k-fidelity.js";
import { Random } from "../../src/tensor/random.js";
import { range } from "../support/numbers.js";
import { readJson } from "../support/runs.js";
import { scratchFolders } from "../support/scratch.js";
import { serveByCli, serveInProcess, startProgram } from "../support/servers.js";
import { dataFolder, smolLM2, stories260K, unavailable } from "./environment.js";

const scratch = scratchFolders();

async function reportOf(options: TopKOptions): Promise<TopKReport> {
  const dataset = join(dataFolder, "text", "tinystories-evaluation.jsonl");
  const sizes = { dataset, numPrompts: 4, maxPromptChars: 100, maxNewTokens: 16 };
  return readJson((await checkTopK({ ...sizes, output: join(scratch(), "report.json"), ...options })).path);
}

/** Gives the address of a server that is stopped when the test ends. */
async function during(starting: Promise<{ url: string; close(): Promise<unknown> }>): Promise<string> {
  const { url, close } = await starting;
  onTestFinished(async () => void (await close()));
  return url;
}

describe.skipIf(unavailable).each([
  ["SmolLM2", smolLM2],
  ["stories260K", stories260K],
])("%s's tokenizer", (_, model) => {
  test("decodes a stream as it decodes the whole, and spells a text with its tokens' bytes", async () => {
    const tokenizer = await loadTokenizer(model);
    const fragments = [
      "👩‍👩‍👧",
      "日本語。",
      "12345",
      "    ",
      " ",
      "\n",
      "e\u0301",
      "\ufeff",
      "\ufffd",
      " Once",
      "upon",
      "</s>",
      "<|im_end|>",
    ];
    const random = new Random(0);
    for (const _ of range(300)) {
      const text = range(6)
        .map(() => fragments[random.integer(fragments.length)])
        .join("");
      const ids = tokenizer.encode(text);
      for (const skipSpecialTokens of [false, true]) {
        const cut = random.integer(ids.length);
        const [head, tail] = [[], ids.slice(0, cut)].map((after) => tokenizer.decoder({ after, skipSpecialTokens }));
        const streamed = ids.map((id, index) => (index < cut ? head : tail).push(id)).join("");
        expect(streamed + tail.flush()).toBe(tokenizer.decode(ids, { skipSpecialTokens }));
      }
      if (text.includes("<")) continue;
      const bytes = Buffer.concat(tokenizer.encodeFollowing(text).map((id) => tokenizer.bytesOf(id)));
      expect(bytes.toString()).toBe(text);
    }
  });
});

describe.skipIf(unavailable)("stories260K, served", () => {
  let [w4a16, exactGguf] = ["", ""];

  beforeAll(async () => {
    const run = { model: stories260K, fidelity: null };
    w4a16 = (
      await compress({ ...run, output: scratch(), quantize: { scheme: "w4a16", algorithm: "rtn", group_size: 4 } })
    ).exports.hf.path;
    exactGguf = join(
      (await compress({ ...run, output: scratch(), modes: [], export: ["gguf"] })).exports.gguf.path,
      "model.gguf",
    );
  });

  test("is checked over HTTP as it is in process, and gives 0 against itself", async () => {
    const [baseUrl, quantUrl] = await Promise.all([stories260K, w4a16].map((model) => during(serveByCli(model))));
    const { overall, skipped_count } = await reportOf({ baseUrl, quantUrl });
    expect([overall.kl.mean > 0.01, skipped_count]).toEqual([true, 0]);
    expect(overall).toEqual((await reportOf({ base: stories260K, candidate: w4a16 })).overall);
    expect((await reportOf({ baseUrl, quantUrl: baseUrl })).overall).toMatchObject({
      kl: { mean: 0 },
      ear: { mean: 1 },
    });
  });

  test.skipIf(process.platform !== "linux" || process.arch !== "x64")(
    "is checked behind the real llama-server, on either side",
    async () => {
      await promisify(execFile)("bash", [join(import.meta.dirname, "llama-server.sh")]);
      const program = resolve(process.env.MTCLI_TOOLS || ".cache/interop", "llama-server", "llama-server");
      const flags = [
        "-m",
        exactGguf,
        "--host",
        "127.0.0.1",
        "--port",
        "0",
        "--threads",
        "1",
        "--offline",
        "--api-key",
        "k3y",
      ];
      const url = await during(startProgram(program, flags, /listening on (http:\S+)\s/));
      const options = { apiKey: "k3y", concurrency: 4 };

      // The same weights in two engines. llama.cpp's KV cache is float16, and a near tie at rank k meets the floor.
      for (const sides of [
        { base: stories260K, quantUrl: url },
        { baseUrl: url, candidate: exactGguf },
        { baseUrl: url, quantUrl: url, byText: true },
      ]) {
        const report = await reportOf({ ...options, ...sides });
        expect(report).toMatchObject({ skipped_count: 0, positions: { unscored: 0 }, generation: { kl: { n: 64 } } });
        expect(report.warnings.join()).toContain("ignores echo");
        expect(report.overall.kl.mean).toBeLessThan(2e-3);
      }
      const served = await reportOf({ ...options, base: w4a16, quantUrl: url });
      const local = await reportOf({ base: w4a16, candidate: stories260K });
      expect(served.overall.kl.mean / local.overall.kl.mean).toBeCloseTo(1, 1);
    },
  );

  test("keeps no memory from rounds of 32 clients, a third of whom leave mid-stream", async () => {
    setFlagsFromString("--expose-gc");
    const collect: () => void = runInNewContext("gc");
    const url = await during(serveInProcess(stories260K));
    const client = new OpenAI({ baseURL: url, apiKey: "none", maxRetries: 0 });
    const model = await load(stories260K);
    const prompts = ["Once upon a time", "Tom had a", "The little dog", "One day, Sue"];
    const expected = prompts.map(() => "");
    for (const [index, prompt] of prompts.entries()) {
      for await (const { text } of model.generate(prompt, { maxNewTokens: 6 })) expected[index] += text;
    }
    await model.close();

    const ask = async (index: number): Promise<number> => {
      const request = {
        model: "any",
        prompt: prompts[index % 4],
        temperature: 0,
        max_tokens: index % 3 ? 6 : 400,
        stream: true,
      } as const;
      const stream = await client.completions.create(request).catch((error) => void expect(error.status).toBe(429));
      const texts: string[] = [];
      for await (const { choices } of stream ?? []) if (texts.push(choices[0].text) === 6 && index % 3 === 0) break;
      if (stream) expect(texts.join("")).toBe(expected[index % 4]);
      return stream ? 1 : 0;
    };
    const used: number[] = [];
    for (const _ of range(12)) {
      expect((await Promise.all(range(32).map(ask))).filter(Boolean).length).toBeGreaterThanOrEqual(20);
      await vi.waitFor(
        async () => expect(await (await fetch(new URL("/health", url))).json()).toEqual({ running: 0, waiting: 0 }),
        10_000,
      );
      collect();
      await new Promise(setImmediate);
      collect();
      used.push(process.memoryUsage().heapUsed + process.memoryUsage().arrayBuffers);
    }
    // One request's KV cache is 80 kB, so keeping them all would add 13 MB over the last eight rounds.
    expect(used[11] - used[3]).toBeLessThan(3e6);
  });
});
