import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test, vi } from "vitest";
import { measureAcceptance } from "../../../src/fidelity/acceptance.js";
import { readHfModel } from "../../../src/formats/hf/read.js";
import { compress, type Draft, type GenerateOptions, type LoadOptions, load } from "../../../src/index.js";
import { openModel } from "../../../src/pipeline/load.js";
import { lookUp } from "../../../src/runtime/drafts/ngram.js";
import { ModelRunner } from "../../../src/runtime/model-runner.js";
import { distributionOf } from "../../../src/runtime/sampling.js";
import { startServer } from "../../../src/serve/server.js";
import { sharedEngine } from "../../support/engine.js";
import { writeFamily } from "../../support/families.js";
import { maxDifference, range, sum } from "../../support/numbers.js";
import { MICRO } from "../../support/runs.js";
import { scratchFolders } from "../../support/scratch.js";
import { writeTinyModel } from "../../support/tiny.js";

const engine = await sharedEngine();
const scratch = scratchFolders();
const target = await writeTinyModel(scratch(), { config: MICRO });
const smaller = await writeTinyModel(scratch(), { config: { ...MICRO, num_hidden_layers: 1 }, seed: 1 });

const PROMPT = "abcabcab";
const LENGTH = 25;

async function generated(loading: LoadOptions, options: GenerateOptions = {}, path = target) {
  const model = await load(path, loading);
  const tokens = [];
  for await (const token of model.generate(PROMPT, { maxNewTokens: LENGTH, ...options })) tokens.push(token);
  await model.close();
  return tokens;
}

/** Knows what will come after the prompt, but is wrong about every `period`th of those tokens. */
function oracle(future: number[], period = Number.POSITIVE_INFINITY): Draft {
  const guesses = future.map((id, place) => ((place + 1) % period === 0 ? (id + 1) % 259 : id));
  return {
    guesses: 3,
    start() {
      let known = -(PROMPT.length + 1);
      return {
        accept(tokens) {
          known += tokens.length;
        },
        draft: (count) => guesses.slice(known, known + count),
      };
    },
  };
}

test.each([
  [
    [1, 2, 3, 9, 2, 3, 7, 1, 2, 3],
    [9, 2, 3],
  ],
  [
    [5, 1, 5, 2, 5],
    [2, 5, 2],
  ],
  [[1, 2, 3], []],
  [[4], []],
])("n-gram lookup continues %j with %j", (text, expected) => {
  expect(lookUp(text, 3)).toEqual(expected);
});

describe.each<[string, GenerateOptions]>([
  ["greedy", {}],
  ["sampled", { temperature: 0.7, topP: 0.9, seed: 3 }],
  [
    "masked by the tokens so far",
    { mask: (logits, tokens) => void logits.fill(-Infinity, 0, 8 * (tokens.length % 20)) },
  ],
])("%s", (_, options) => {
  test("output is the model's own with every kind of draft", async () => {
    const alone = await generated({}, options);
    expect(alone).toHaveLength(LENGTH);
    const ids = alone.map(({ id }) => id);
    for (const draft of ["ngram", smaller, target, oracle(ids), oracle(ids, 1), oracle(ids, 3)])
      expect(await generated({ draft }, options)).toEqual(alone);
  });
});

test("a stop string ends the text in the middle of accepted guesses", async () => {
  const letters: GenerateOptions["mask"] = (logits) => void logits.fill(-Infinity, 0, 100).fill(-Infinity, 126);
  const whole = await generated({}, { mask: letters });
  const options = { mask: letters, stop: [whole[2].text] };
  const alone = await generated({}, options);
  expect(alone.length).toBeLessThan(4);
  expect(await generated({ draft: oracle(whole.map(({ id }) => id)) }, options)).toEqual(alone);
});

test("sampled tokens have the model's distribution, though the draft always guesses the likeliest", async () => {
  const [sampling, draws] = [{ topK: 2, temperature: 0.5 }, 400];
  const plain = await load(target);
  const expected = new Map<string, number>();
  const explore = async (added: number[], probability: number): Promise<void> => {
    if (added.length === 3) return void expected.set(String(added), probability);
    const logits = (await plain.logits([1, 40, ...added])).data.slice(-259);
    for (const [id, own] of distributionOf(logits, sampling).entries())
      if (own > 0) await explore([...added, id], probability * own);
  };
  await explore([], 1);

  const model = await load(target, { draft: target });
  const prompt = await model.context();
  prompt.append([1, 40]);
  const counts = new Map<string, number>();
  for (const seed of range(draws)) {
    const context = prompt.fork();
    for await (const _ of context.generate({ ...sampling, seed, maxNewTokens: 3 }));
    const key = String(context.tokens.slice(2));
    counts.set(key, (counts.get(key) ?? 0) + 1);
  }
  expect([...counts.keys()].sort()).toEqual([...expected.keys()].sort());
  const terms = [...expected].map(([key, p]) => ((counts.get(key) ?? 0) - draws * p) ** 2 / (draws * p));
  // χ² with 7 degrees of freedom passes this once in 1,000.
  expect(sum(terms)).toBeLessThan(24.3);
});

test("the acceptance length is tokens over the model's passes", async () => {
  const ids = (await generated({})).map(({ id }) => id);
  const text = await (await openModel(target, {})).textModel();
  const prompts = [text.tokenizer.encode(PROMPT)];
  const drafts = [oracle(ids), oracle(ids, 1), oracle(ids, 2)];
  const [alone, right, wrong, half] = await measureAcceptance(text, drafts, prompts, LENGTH, {});
  expect(alone).toMatchObject({ acceptance_length: 1, tokens: 24, verifications: 24 });
  expect(right).toMatchObject({ acceptance_length: 4, acceptance_by_position: [1, 1, 1], identical_outputs: 1 });
  expect(wrong).toMatchObject({ acceptance_length: 1, acceptance_by_position: [0, 0, 0], identical_outputs: 1 });
  // A miss, 11 passes with one hit each, and the last token alone.
  expect(half).toMatchObject({ verifications: 13, acceptance_by_position: [11 / 13, 0, 0] });

  const passes = vi.spyOn(ModelRunner.prototype, "project");
  await generated({ draft: oracle(ids) });
  expect(passes).toHaveBeenCalledTimes(1 + right.verifications);
  passes.mockRestore();
});

test("a draft gets each token once with the states before it, also from a context's cache", async () => {
  const taps = [0, 2];
  const seen = { tokens: [] as number[], states: [] as number[] };
  const draft: Draft = {
    taps,
    start() {
      Object.assign(seen, { tokens: [], states: [] });
      return {
        accept(tokens, { data }) {
          seen.tokens.push(...tokens);
          seen.states.push(...data);
        },
        draft: (count) => lookUp(seen.tokens, count),
        rollBack: (length) => expect(length).toBe(seen.tokens.length),
      };
    },
  };
  const runner = new ModelRunner(await readHfModel(target), engine, 1e9);
  const context = await (await load(target, { draft })).context();
  for (const [kept, text] of [
    [0, "ab".repeat(270)],
    [545, "xyz"],
    [4, "q"],
  ] as const) {
    context.truncate(kept);
    context.append(text);
    await context.logits();
    for await (const _ of context.generate({ maxNewTokens: 8 }));
    expect(seen.tokens).toEqual(context.tokens.slice(0, Math.max(seen.tokens.length, context.tokens.length - 4)));
    const { states } = await runner.decode(1).trace(seen.tokens.slice(0, -1), 0, taps);
    expect(maxDifference(seen.states, states.data)).toBeLessThan(1e-4);
  }
});

test("an ONNX export is verified too, but has no states to tap", async () => {
  const output = scratch();
  await compress({ model: target, output, modes: [], export: ["onnx"], fidelity: null });
  const [onnx, alone] = [join(output, "onnx"), await generated({})];
  const ids = alone.map(({ id }) => id);
  expect(await generated({ draft: oracle(ids, 3) }, {}, onnx)).toEqual(alone);
  await expect(load(onnx, { draft: { ...oracle(ids), taps: [1] } })).rejects.toThrow("an ONNX export does not give");
});

test("a server with a draft gives overlapping requests the same text and log-probabilities", async () => {
  const answers = [];
  for (const draft of [undefined, target]) {
    const server = await startServer(await (await openModel(target, { draft })).textModel(), { name: "m", port: 0 });
    const ask = async (seed: number) => {
      const body = JSON.stringify({ prompt: PROMPT, max_tokens: 9, temperature: seed / 10, seed, logprobs: 1 });
      const headers = { "content-type": "application/json" };
      return (await (await fetch(`${server.url}/completions`, { method: "POST", headers, body })).json()).choices[0];
    };
    answers.push(await Promise.all(range(3).map(ask)));
    await server.close();
  }
  for (const [index, { text, logprobs }] of answers[0].entries()) {
    expect(answers[1][index].text).toBe(text);
    expect(maxDifference(answers[1][index].logprobs.token_logprobs, logprobs.token_logprobs)).toBeLessThan(1e-4);
  }
});

test("what cannot work as a draft is refused", async () => {
  const other = await writeTinyModel(scratch(), { config: MICRO });
  const file = join(other, "tokenizer.json");
  const tokenizer = JSON.parse(readFileSync(file, "utf8"));
  const { vocab } = tokenizer.model;
  [vocab.a, vocab.b] = [vocab.b, vocab.a];
  writeFileSync(file, JSON.stringify(tokenizer));
  await expect(load(target, { draft: other })).rejects.toThrow("another vocabulary");
  await expect(load(target, { draftTokens: 2 })).rejects.toThrow("no draft");
  await expect(load(target, { draft: "ngram", draftTokens: 0 })).rejects.toThrow("from 1 to 64");
  await expect(load(target, { draft: { ...oracle([]), taps: [3] } })).rejects.toThrow("from 0 to 2");
  await expect(generated({ draft: oracle([259, 259]) })).rejects.toThrow("The draft gave 259");
  await expect(load(await writeFamily(scratch(), "nemotron_h"), { draft: "ngram" })).rejects.toThrow("Mamba");
});
