import { rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import type { ProgressEvent } from "../../../src/core/monitor.js";
import { type Corpus, type CorpusOptions, loadCorpus } from "../../../src/data/corpus.js";
import { Tokenizer } from "../../../src/data/tokenizer.js";
import { Random } from "../../../src/tensor/random.js";
import { scratchFolders } from "../../support/scratch.js";
import { writeTinyTokenizer } from "../../support/tokenizer.js";

const scratch = scratchFolders();
const tokenizerFolder = scratch();
writeTinyTokenizer(tokenizerFolder);
const tokenizer = await Tokenizer.load(tokenizerFolder);
const DEFAULTS = { samples: 8, evaluationSamples: 4, seqLen: 128, seed: 0 };

/** Text that never repeats itself, of one token a character. The tokenizer adds one more at the start. */
function prose(characters: number, seed = 0): string {
  const random = new Random(seed, "prose");
  return Array.from({ length: characters }, () => "abcdefghijklmnopqrst    "[random.integer(24)]).join("");
}

function file(content: string | object[]): string {
  const path = join(scratch(), typeof content === "string" ? "data.txt" : "data.jsonl");
  writeFileSync(path, typeof content === "string" ? content : content.map((row) => JSON.stringify(row)).join("\n"));
  return path;
}

async function load(options: Partial<CorpusOptions>): Promise<Corpus & { warnings: string[]; notes: string[] }> {
  const events: ProgressEvent[] = [];
  const corpus = await loadCorpus(
    tokenizer,
    { ...DEFAULTS, ...options },
    { onProgress: (event) => events.push(event) },
  );
  const messages = (type: "note" | "warning"): string[] =>
    events.flatMap((event) => (event.type === type ? event.message : []));
  return { ...corpus, warnings: messages("warning"), notes: messages("note") };
}

function decoded(windows: readonly Int32Array[] = []): string[] {
  return windows.map((window) => tokenizer.decode(window));
}

describe("windows", () => {
  test("a document of 600 tokens at seq_len 512 loses nothing", async () => {
    const text = prose(599);
    const { calibration, evaluation, warnings } = await load({ calibration: file(text), seqLen: 512 });
    expect(calibration?.samples.map((sample) => sample.length)).toEqual([512, 88]);
    expect(decoded(calibration?.samples).join("")).toBe(`<s>${text}`);
    expect(warnings).toEqual([expect.stringMatching(/2 of the 8 samples that data.samples asks for, so 600 tokens/)]);
    expect(evaluation).toBeUndefined();
  });

  test("documents of 40, 7 and 23 tokens make one window of 70", async () => {
    const path = file([40, 7, 23].map((tokens) => ({ text: prose(tokens - 1) })));
    const { calibration } = await load({ calibration: path, seqLen: 512 });
    expect(calibration?.samples.map((sample) => sample.length)).toEqual([70]);
    expect(calibration?.use).toEqual({ file: path, documents: 3, available_tokens: 70, samples: 1, tokens: 70 });
  });

  test("only blank lines is an error", async () => {
    await expect(load({ calibration: file("\n\n  \n") })).rejects.toThrow(/has no text.*data.calibration/);
  });

  test.each([prose(99_999), "a".repeat(99_999)])(
    "one line of 100,000 tokens is cut into windows (%#)",
    async (text) => {
      const { calibration, warnings } = await load({ calibration: file([{ text }]), samples: 256, seqLen: 256 });
      expect(calibration?.use).toMatchObject({ available_tokens: 100_000, samples: 256, tokens: 65_536 });
      expect(warnings).toEqual([]);
    },
  );

  test("a last window of one token is left out", async () => {
    const { calibration } = await load({ calibration: file(prose(128)) });
    expect(calibration?.use).toMatchObject({ available_tokens: 129, samples: 1, tokens: 128 });
  });

  test("messages go through the chat template, with one start token", async () => {
    const { calibration } = await load({ calibration: file([{ messages: [{ role: "user", content: "Hi" }] }]) });
    expect(decoded(calibration?.samples)).toEqual(["<s>[user] Hi</s>"]);
  });

  test("messages need a chat template", async () => {
    const folder = scratch();
    writeTinyTokenizer(folder);
    rmSync(join(folder, "chat_template.jinja"));
    const calibration = file([{ messages: [{ role: "user", content: "Hi" }] }]);
    await expect(loadCorpus(await Tokenizer.load(folder), { ...DEFAULTS, calibration }, {})).rejects.toThrow(
      /line 1: .*no chat template.*chat_template.jinja/,
    );
  });
});

describe("sampling", () => {
  const text = prose(40 * 128 + 9);

  test("the seed decides the samples, which lead the pool; the short window is last", async () => {
    const calibration = file(text);
    const [first, again, other] = await Promise.all([0, 0, 1].map((seed) => load({ calibration, seed })));
    expect(again).toEqual(first);
    expect(other.calibration?.samples).not.toEqual(first.calibration?.samples);
    expect(first.calibration?.pool.slice(0, 8)).toEqual(first.calibration?.samples);
    expect(first.calibration?.pool.at(-1)).toHaveLength(10);
  });

  test("evaluation takes full windows at an even stride", async () => {
    const { calibration, evaluation } = await load({ evaluation: file(text), evaluationSamples: 3, seed: 5 });
    const ids = Int32Array.from(tokenizer.encode(text));
    expect(evaluation?.samples).toEqual([0, 13, 26].map((index) => ids.slice(index * 128, (index + 1) * 128)));
    expect(calibration).toBeUndefined();
  });

  test.each([
    [49, [50]],
    [199, [128]],
  ])("evaluation takes a short window only when there is no full one (%i characters)", async (characters, lengths) => {
    const { evaluation, warnings } = await load({ evaluation: file(prose(characters)) });
    expect(evaluation?.samples.map((sample) => sample.length)).toEqual(lengths);
    expect(warnings).toEqual([expect.stringContaining("data.evaluation_samples")]);
  });

  test("no files give no samples", async () => {
    expect(await loadCorpus(tokenizer, DEFAULTS, {})).toEqual({});
  });

  test("reading part of a file is noted and reported", async () => {
    const { calibration, notes } = await load({ calibration: file(prose(64_000)), maxBytes: 6400 });
    expect(calibration?.use.fraction_read).toBe(0.1);
    expect(notes).toEqual([expect.stringContaining("10% of it is read")]);
  });

  test("tokenizing stops when the caller aborts", async () => {
    const controller = new AbortController();
    const shares: number[] = [];
    const onProgress = (event: ProgressEvent): void => {
      if (event.type === "progress" && shares.push(event.done / event.total) === 2) controller.abort();
    };
    const options = { ...DEFAULTS, calibration: file(prose(300_000)) };
    await expect(loadCorpus(tokenizer, options, { onProgress, signal: controller.signal })).rejects.toThrow(/abort/);
    expect(shares.at(-1)).toBeLessThan(0.5);
  });
});

describe("keeping calibration and evaluation apart", () => {
  test.each([
    [4, 1],
    [23, 2],
    [100, 4],
  ])("of %i windows, %i are held out", async (windows, heldOut) => {
    const { calibration, evaluation } = await load({ calibration: file(prose(windows * 128 - 1)) });
    expect(evaluation?.use).toMatchObject({ samples: heldOut, tokens: heldOut * 128, held_out: true });
    expect(calibration?.pool).toHaveLength(windows - heldOut);
    expect(new Set([...decoded(calibration?.pool), ...decoded(evaluation?.samples)]).size).toBe(windows);
  });

  test("a copy of the calibration file counts as no evaluation file", async () => {
    const calibration = file(prose(5000));
    const copied = await load({ calibration, evaluation: file(prose(5000)) });
    expect(copied).toEqual({ ...(await load({ calibration })), notes: [expect.stringContaining("same text")] });
  });

  test.each([0, 1, 10, 64, 127])("an evaluation file cut from the calibration file, at offset %i", async (offset) => {
    const text = prose(20 * 128 - 1);
    // The slice's start token takes the place of one token, so it covers 255 from here.
    const start = 5 * 128 + offset;
    const { calibration, warnings } = await load({
      calibration: file(text),
      evaluation: file(text.slice(start - 1, start + 254)),
      evaluationSamples: 2,
    });
    const all = Array.from({ length: 20 }, (_, i) =>
      tokenizer.decode(tokenizer.encode(text).slice(i * 128, i * 128 + 128)),
    );
    const apart = all.filter((_, i) => (i + 1) * 128 <= start || i * 128 >= start + 255);
    expect(decoded(calibration?.pool).sort()).toEqual(apart.sort());
    expect(calibration?.use.overlapping_windows).toBe(20 - apart.length);
    expect(warnings).toEqual([expect.stringContaining(`leaves out ${20 - apart.length} of the 20 windows`)]);
  });

  test("a system prompt is not overlap, but a shared conversation is", async () => {
    const chat = (seed: number): object => ({
      messages: [
        { role: "system", content: prose(100, -1) },
        { role: "user", content: prose(90, seed) },
      ],
    });
    const chats = (from: number, count: number): object[] => Array.from({ length: count }, (_, i) => chat(from + i));
    const options = { evaluation: file(chats(1000, 10)), seqLen: 256, evaluationSamples: 8 };
    expect((await load({ ...options, calibration: file(chats(0, 200)) })).warnings).toEqual([]);
    const { calibration } = await load({ ...options, calibration: file([...chats(0, 200), chat(1000)]) });
    expect(calibration?.use.overlapping_windows).toBeOneOf([1, 2]);
  });

  test("nothing left is an error", async () => {
    const text = prose(511);
    await expect(load({ calibration: file(text.slice(50, 300)), evaluation: file(text) })).rejects.toThrow(
      /Every window .* leave out data.evaluation/,
    );
  });
});
