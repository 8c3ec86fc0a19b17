import { afterAll, describe, expect, test } from "vitest";
import { type Context, compress, type GenerateOptions, load } from "../../../src/index.js";
import { openModel } from "../../../src/pipeline/load.js";
import { PrefixCache } from "../../../src/runtime/prefix-cache.js";
import type { Decoding, Runner } from "../../../src/runtime/runner.js";
import { distributionOf, draw, topIndices } from "../../../src/runtime/sampling.js";
import { Random } from "../../../src/tensor/random.js";
import { floats } from "../../../src/tensor/tensor.js";
import { sharedEngine } from "../../support/engine.js";
import { writeFamily } from "../../support/families.js";
import { maxDifference, range } from "../../support/numbers.js";
import { MICRO } from "../../support/runs.js";
import { scratchFolders } from "../../support/scratch.js";
import { writeTinyModel } from "../../support/tiny.js";

const scratch = scratchFolders();
await sharedEngine();
const folder = await writeTinyModel(scratch(), { config: MICRO });
const { exports } = await compress({ model: folder, output: scratch(), modes: [], export: ["onnx"], fidelity: null });
const model = await openModel(folder, {});
afterAll(() => model.close());

const idsOf = (text: string): number[] => [...Buffer.from(text)].map((byte) => byte + 3);

async function collect<T>(items: AsyncIterable<T>): Promise<T[]> {
  const all: T[] = [];
  for await (const item of items) all.push(item);
  return all;
}

/** Makes the model say `text`, and then end. */
function saying(text: string): GenerateOptions {
  const ids = idsOf(text);
  return { sampler: () => ids.shift() ?? 2 };
}

async function started(text: string): Promise<Context> {
  const context = await model.context();
  context.append(text);
  return context;
}

test.each([
  ["hf", folder],
  ["onnx", exports.onnx.path],
  ["Mamba", await writeFamily(scratch(), "nemotron_h")],
])("forks and truncated contexts (%s) give the logits of a fresh pass", async (_, path) => {
  const loaded = await load(path);
  const expectFresh = async (context: Context): Promise<void> => {
    const fresh = (await loaded.logits(context.tokens)).data.subarray(-259);
    expect(maxDifference(await context.logits(), fresh)).toBeLessThan(1e-4);
  };
  const first = await loaded.context();
  first.append("The cache grows in steps of 64 tokens, so this text is longer than that.");
  // Forked and changed while a probe is still running.
  const pending = first.logits();
  const [second, untouched] = [first.fork(), first.fork()];
  first.append(" One");
  second.truncate(9);
  second.append([50, 60]);
  await Promise.all([first, second].map(expectFresh));
  expect(await untouched.logits()).toEqual(await pending);
  untouched.append(" Two");
  for (const length of [75, 74, 1]) {
    first.truncate(length);
    await expectFresh(first);
  }
  await expectFresh(untouched);
  first.truncate(0);
  first.append("Anew");
  await expectFresh(first);
  await loaded.close();
  await expect(loaded.logits([1, 2])).rejects.toThrow("has been closed");
});

describe("a prefix cache", () => {
  /** Its logits are the tokens that it holds. It can rewind only to a multiple of `stride`, and fails on token 13. */
  function recorder(stride: number) {
    const feeds: number[][] = [];
    const decoding = (held: number[]): Decoding => ({
      feed: async ([tokens]) => {
        feeds.push(Array.from(tokens));
        held.push(...Array.from(tokens));
        if (held.includes(13)) throw new Error("unlucky");
        return floats([1, held.length], Float32Array.from(held));
      },
      fork: () => decoding([...held]),
      rewind: (length) => {
        held.length = length - (length % stride);
        return held.length;
      },
    });
    return { feeds, cache: new PrefixCache({ decode: () => decoding([]) } as unknown as Runner) };
  }

  test.each([
    [1, [[1, 2, 3, 4], [5], [9], [3]]],
    [2, [[1, 2, 3, 4], [5], [3, 9], [3]]],
    [99, [[1, 2, 3, 4], [5], [1, 2, 3, 9], [1, 2, 3]]],
  ])("feeds only what a model that rewinds by %i has lost", async (stride, expected) => {
    const { feeds, cache } = recorder(stride);
    for (const digits of ["1234", "1234", "12345", "1239", "123"]) {
      const tokens = [...digits].map(Number);
      expect([...(await cache.logitsAfter(tokens))]).toEqual(tokens);
    }
    expect(feeds).toEqual(expected);
  });

  test("starts again after a step that failed", async () => {
    const { cache } = recorder(1);
    await cache.logitsAfter([1, 2]);
    await expect(cache.logitsAfter([1, 2, 13])).rejects.toThrow("unlucky");
    expect([...(await cache.logitsAfter([1, 2, 3]))]).toEqual([1, 2, 3]);
  });
});

test("the probes agree with each other, and give copies", async () => {
  const context = await started("Hi");
  (await context.logits()).fill(0);
  const [logits, logs, entropy] = await Promise.all([context.logits(), context.logProbabilities(), context.entropy()]);
  expect(logs.reduce((sum, log) => sum + Math.exp(log), 0)).toBeCloseTo(1, 5);
  expect(logs[7] - logs[8]).toBeCloseTo(logits[7] - logits[8], 5);
  expect(entropy).toBeCloseTo(
    logs.reduce((sum, log) => sum - Math.exp(log) * log, 0),
    4,
  );
  expect(entropy).toBeLessThan(Math.log(259) - 0.1);
});

test("a context goes on from where its loop was left, as one generation would", async () => {
  const whole = await collect(model.generate("Hi", { maxNewTokens: 6 }));
  const context = await started("Hi");
  for await (const _ of context.generate()) if (context.tokens.length === 5) break;
  await collect(context.generate({ maxNewTokens: 4 }));
  expect(context.tokens).toEqual([1, ...idsOf("Hi"), ...whole.map(({ id }) => id)]);
});

test("turns go through the template, with what was generated as the assistant's", async () => {
  const tokenizer = await model.tokenizer();
  const context = await model.context();
  context.addTurns({ role: "system", content: "S" });
  context.addTurns({ role: "user", content: "Q" });
  const asked = context.tokens.length;
  context.append("A");
  await collect(context.generate(saying("bc")));
  context.addTurns({ role: "user", content: "R" });
  expect(tokenizer.decode(context.tokens)).toBe(
    "<s>[system] S</s>[user] Q</s>[assistant] Abc</s>[user] R</s>[assistant] ",
  );
  context.truncate(asked + 2);
  context.addTurns({ role: "user", content: "T" }, { role: "assistant", content: "U" });
  expect(tokenizer.decode(context.tokens)).toBe(
    "<s>[system] S</s>[user] Q</s>[assistant] Ab</s>[user] T</s>[assistant] U</s>",
  );
  context.truncate(3);
  expect(() => context.addTurns({ role: "user", content: "Q" })).toThrow("no chat turn");
});

test.each([
  ["a🌍b", [], ["a", "", "", "", "🌍", "b", ""]],
  ["xaab!", ["ab"], ["x", "", "a", ""]],
  ["xa", ["ab"], ["x", "", "a"]],
  ["abc", ["abd", "c"], ["", "", "ab"]],
])("saying %j with the stop strings %j yields %j", async (text, stop, expected) => {
  const tokens = await collect(model.generate("Hi", { ...saying(text), stop }));
  expect(tokens.map((token) => token.text)).toEqual(expected);
});

test("a mask limits what is drawn, and sees the tokens so far", async () => {
  const digits = idsOf("0123456789");
  const lengths: number[] = [];
  const mask: GenerateOptions["mask"] = (logits, tokens) => {
    lengths.push(tokens.length);
    for (const id of logits.keys()) if (!digits.includes(id)) logits[id] = Number.NEGATIVE_INFINITY;
  };
  const tokens = await collect(model.generate("Hi", { mask, temperature: 2, maxNewTokens: 8 }));
  expect(tokens.map(({ text }) => text).join("")).toMatch(/^\d{8}$/);
  expect(lengths).toEqual(range(8).map((step) => 3 + step));
});

test.each<[GenerateOptions, RegExp]>([
  [{ topK: 0 }, /topK is 0/],
  [{ topP: 1.5 }, /topP is 1.5/],
  [{ temperature: Number.NaN }, /temperature is NaN/],
  [{ stop: [""] }, /not empty/],
  [{ sampler: () => 259 }, /sampler gave 259/],
  [{ sampler: () => 1, topK: 2 }, /Give it, or them/],
  [{ mask: (logits) => void logits.fill(Number.NEGATIVE_INFINITY) }, /forbade every token/],
  [{ signal: AbortSignal.abort(new Error("enough")) }, /enough/],
])("generation refuses %o", async (options, message) => {
  await expect(collect(model.generate("Hi", options))).rejects.toThrow(message);
});

test("a context refuses bad lengths and ids, and a change under a running generation", async () => {
  const context = await started("Hi");
  expect(() => context.truncate(4)).toThrow("from 0 to 3");
  expect(() => context.append([259])).toThrow("token id 259");
  const meddle = async (): Promise<void> => {
    for await (const _ of context.generate(saying("abc"))) context.append("!");
  };
  await expect(meddle()).rejects.toThrow("changed while it was generating");
  expect(context.tokens).toEqual([1, ...idsOf("Hia!")]);
  await expect((await model.context()).logits()).rejects.toThrow("0 tokens");
});

describe("sampling", () => {
  const logits = Float32Array.from([0.1, 0.4, 0, 0.3, 0.2], Math.log);

  test.each<[GenerateOptions, number[]]>([
    [{}, [0, 1, 0, 0, 0]],
    [{ temperature: 0.5 }, [1, 16, 0, 9, 4]],
    [{ topK: 2 }, [0, 4, 0, 3, 0]],
    [{ topK: 99 }, [1, 4, 0, 3, 2]],
    [{ topP: 0.71 }, [0, 4, 0, 3, 2]],
    [{ topP: 0 }, [0, 1, 0, 0, 0]],
    [{ topK: 3, topP: 0.75 }, [0, 4, 0, 3, 0]],
    [{ minP: 0.3 }, [0, 4, 0, 3, 2]],
    [{ minP: 0.3, temperature: 0.5 }, [0, 16, 0, 9, 0]],
  ])("%o draws in the proportions %j", (sampling, weights) => {
    const expected = weights.map((weight) => weight / weights.reduce((a, b) => a + b));
    const distribution = distributionOf(logits, sampling);
    expect(maxDifference(distribution, expected)).toBeLessThan(1e-6);
    const random = new Random(0);
    const shares = weights.map(() => 0);
    for (const _ of range(4000)) shares[draw(distribution, random)] += 1 / 4000;
    expect(maxDifference(shares, expected)).toBeLessThan(0.03);
  });

  test("the top entries are those of a stable sort", () => {
    const random = new Random(1);
    const values = range(200).map(() => random.integer(40));
    const sorted = range(200).sort((a, b) => values[b] - values[a]);
    for (const count of [0, 1, 16, 300]) expect(topIndices(values, count)).toEqual(sorted.slice(0, count));
  });
});

test("the tokenizer pads and cuts batches, and names its tokens", async () => {
  const tokenizer = await model.tokenizer();
  expect(tokenizer.encodeBatch(["abc", "a"], { paddingSide: "left", maxLength: 3 })).toEqual({
    ids: [
      [1, 100, 101],
      [2, 1, 100],
    ],
    mask: [
      [1, 1, 1],
      [0, 1, 1],
    ],
  });
  expect(() => tokenizer.encodeBatch(["a"], { maxLength: 1 })).toThrow("2 or more");
  expect([tokenizer.idOf("</s>"), tokenizer.idOf("none"), ...tokenizer.specialIds]).toEqual([2, undefined, 0, 1, 2]);
  expect(range(256).flatMap((byte) => [...tokenizer.bytesOf(byte + 3)])).toEqual(range(256));
  const decoder = tokenizer.decoder({ after: idsOf("é").slice(0, 1) });
  expect([decoder.push(idsOf("é")[1]), decoder.push(999), decoder.push(0xe2 + 3), decoder.flush()]).toEqual([
    "é",
    "",
    "",
    "\uFFFD",
  ]);
});
