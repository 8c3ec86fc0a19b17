import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { basename, join } from "node:path";
import { describe, expect, test } from "vitest";
import { loadCorpus } from "../../src/data/corpus.js";
import { readDocuments } from "../../src/data/documents/read.js";
import { readTokenStream } from "../../src/data/token-stream.js";
import { type ChatMessage, Tokenizer } from "../../src/data/tokenizer.js";
import { Random } from "../../src/tensor/random.js";
import { scratchFolders } from "../support/scratch.js";
import { writeTinyTokenizer } from "../support/tokenizer.js";
import { dataFolder, python, smolLM2, stories260K, unavailable } from "./environment.js";

const scratch = scratchFolders();
const unlimited = { bytes: Number.POSITIVE_INFINITY, seed: 0 };

const FRAGMENTS = [
  ...["👩‍👩‍👧 🇳🇴", "日本語のテキスト。", "한국어", "مرحبا", "e\u0301", "𝒳𠀀", "\u{50000}"],
  ...["12345", " 3.14", "٣٤٥", "x²½", " Ⅷ", "１２"],
  ...[" ", "    ", "\t", "\n\n", "\r\n", "\u00a0", "\u0085", "\ufeff", "\u3000", "\u2028", "\x04", "\x1c", "▁"],
  ...["the", " Once upon", "n't", "'S", " .", " ,", "--", "<s>", "</s>", "<|im_start|>", "<|im_end|>", "<0x41>"],
];

const CHATS: ChatMessage[][] = [
  [{ role: "user", content: "Hello 🌍" }],
  [
    { role: "system", content: "Be brief." },
    { role: "user", content: "  12 × 12?\n" },
    { role: "assistant", content: "144" },
  ],
];

function writeJson(folder: string, name: string, value: unknown): string {
  writeFileSync(join(folder, name), JSON.stringify(value));
  return join(folder, name);
}

/** The position of the first difference, or -1: a diff of a million ids would be no help. */
function firstDifference(ours: ArrayLike<number>, theirs: ArrayLike<number>): number {
  for (let i = 0; i < Math.max(ours.length, theirs.length); i++) if (ours[i] !== theirs[i]) return i;
  return -1;
}

async function expectSameChats(folder: string): Promise<void> {
  const tokenizer = await Tokenizer.load(folder);
  const expected = await python("token_ids.py", "encode", folder, writeJson(scratch(), "in.json", { chats: CHATS }));
  const chats = CHATS.map((chat) => ({
    prompt: tokenizer.applyChatTemplate(chat, { addGenerationPrompt: true }),
    ids: tokenizer.encode(tokenizer.applyChatTemplate(chat), { addSpecialTokens: false }),
  }));
  expect({ bos: tokenizer.bosId, eos: tokenizer.eosId, size: tokenizer.size, chats }).toEqual({
    bos: expected.bos,
    eos: expected.eos,
    size: expected.size,
    chats: expected.chats,
  });
}

describe.skipIf(unavailable).each([smolLM2, stories260K].map((model) => [basename(model), model]))("%s", (_, model) => {
  test("encodes and decodes awkward text as transformers does", async () => {
    const tokenizer = await Tokenizer.load(model);
    const random = new Random(0);
    const mixture = (count: number): string =>
      Array.from({ length: count }, () => FRAGMENTS[random.integer(FRAGMENTS.length)]).join("");
    const short = ["", ...FRAGMENTS, ...Array.from({ length: 1000 }, () => mixture(8))];
    const long = [mixture(100_000), "a".repeat(200_000), " ".repeat(100_000), "日本語。".repeat(30_000)];
    const ids = [
      ...short.map((text) => tokenizer.encode(text)),
      ...Array.from({ length: 300 }, () => Array.from({ length: 6 }, () => random.integer(tokenizer.size + 20))),
    ];
    const request = writeJson(scratch(), "in.json", { texts: [...short, ...long], ids });
    const expected = await python("token_ids.py", "encode", model, request);

    for (const [i, text] of short.entries()) expect(ids[i], JSON.stringify(text)).toEqual(expected.ids[i]);
    for (const [i, text] of long.entries()) {
      expect(firstDifference(tokenizer.encode(text), expected.ids[short.length + i])).toBe(-1);
    }
    expect(
      ids.map((row) => [false, true].map((skipSpecialTokens) => tokenizer.decode(row, { skipSpecialTokens }))),
    ).toEqual(expected.decoded);
  });

  const names = [
    "wikitext2-calibration.txt",
    "wikitext2-evaluation.txt",
    "tinystories-calibration.jsonl",
    "tinystories-evaluation.jsonl",
  ];
  let theirs: Promise<{ ids: number[]; windows: number[][] }[]> | undefined;
  test.each(names)("gives the same ids and evaluation windows for %s", async (name) => {
    const files = names.map((own) => join(dataFolder, "text", own));
    theirs ??= python("token_ids.py", "windows", model, "16", "512", ...files);
    const [file, expected] = [files[names.indexOf(name)], (await theirs)[names.indexOf(name)]];
    const tokenizer = await Tokenizer.load(model);
    const stream = await readTokenStream(tokenizer, file, "data.evaluation", unlimited, {});
    expect(firstDifference(stream.ids, expected.ids)).toBe(-1);
    const options = { evaluation: file, samples: 1, evaluationSamples: 16, seqLen: 512, seed: 0 };
    const { evaluation } = await loadCorpus(tokenizer, options, {});
    expect(evaluation?.samples.map((sample) => [...sample])).toEqual(expected.windows);
  });
});

describe.skipIf(unavailable)("chat templates", () => {
  test("SmolLM2's", () => expectSameChats(smolLM2));

  test("chat_template.jinja, with a start token that the post-processor would add too", () => {
    const folder = scratch();
    writeTinyTokenizer(folder);
    return expectSameChats(folder);
  });

  test.each(["string", "list"])("a %s in tokenizer_config.json, with special tokens as objects", (form) => {
    const folder = scratch();
    writeTinyTokenizer(folder);
    const template = `{% if tools is not none %}tools{% endif %}\n${readFileSync(join(folder, "chat_template.jinja"))}\n`;
    rmSync(join(folder, "chat_template.jinja"));
    const named = [
      { name: "tool_use", template: "unused" },
      { name: "default", template },
    ];
    writeJson(folder, "tokenizer_config.json", {
      tokenizer_class: "PreTrainedTokenizerFast",
      bos_token: { __type: "AddedToken", content: "<s>", normalized: false },
      eos_token: "<unk>",
      chat_template: form === "list" ? named : template,
    });
    writeJson(folder, "special_tokens_map.json", { eos_token: { content: "</s>", normalized: false } });
    return expectSameChats(folder);
  });
});

describe.skipIf(unavailable).each(["snappy", "zstd"])("Parquet from pyarrow, with %s", (compression) => {
  test.each(["text", "messages"])("reads a %s column, whole and in part", async (column) => {
    const values = Array.from({ length: 3000 }, (_, i) => {
      const content = `Row ${i} ${FRAGMENTS[i % FRAGMENTS.length]}`;
      return column === "text" ? content : [...CHATS[i % 2], { role: "user", content }];
    });
    const folder = scratch();
    const records = values.map((value, id) => ({ id, [column]: value }));
    const file = join(folder, "data.parquet");
    await python("token_ids.py", "parquet", writeJson(folder, "in.json", records), file, compression, "700");
    const expected = values.map((value, i) => ({ where: `${file}, row ${i + 1}`, [column]: value }));

    expect((await readDocuments(file, "data.calibration", unlimited)).documents).toEqual(expected);
    const part = await readDocuments(file, "data.calibration", { bytes: 10_000, seed: 0 });
    const rows = part.documents.map(({ where }) => Number(where.split(" ").at(-1)) - 1);
    expect(part.fraction).toBeLessThan(0.5);
    expect(rows.at(-1)).toBeGreaterThan(2900);
    expect(part.documents).toEqual(rows.map((row) => expected[row]));
  });
});
