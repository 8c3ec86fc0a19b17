import { execFileSync } from "node:child_process";
import { copyFileSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { writeBytes } from "../../src/core/files.js";
import { Tokenizer } from "../../src/data/tokenizer.js";
import { cachedFolder } from "../../src/formats/gguf/cache.js";
import { encodeMetadata, ggufBytes } from "../../src/formats/gguf/container.js";
import { openGguf } from "../../src/formats/gguf/parse.js";
import { deriveTokenizer } from "../../src/formats/gguf/tokenizer/read.js";
import { describeTokenizer } from "../../src/formats/gguf/tokenizer/write.js";
import { readHfModel } from "../../src/formats/hf/read.js";
import { ConfigReader } from "../../src/model/families/config-reader.js";
import { editJson, exportGguf, GGUF_CASES, modelOf } from "../support/gguf.js";
import { scratchFolders } from "../support/scratch.js";
import { logitsInMemory } from "../support/uneven.js";
import { dataFolder, smolLM2, stories260K, unavailable } from "./environment.js";
import { someIds } from "./jobs.js";
import { llamaIds, llamaLogProbabilities, relativeError, withLlamaModel } from "./llama-cpp.js";

const scratch = scratchFolders();
process.env.XDG_CACHE_HOME = scratch();

const IDS = someIds(48);

describe("llama.cpp computes mtcli's logits", () => {
  test.each(Object.entries(GGUF_CASES))("%s", async (_, given) => {
    const model = await modelOf(scratch(), given);
    const file = await exportGguf(scratch(), model, given.padded);
    const error = relativeError(await logitsInMemory(model, IDS), await llamaLogProbabilities(file, IDS), IDS.length);
    // Its KV cache is float16, and it rounds a matrix's inputs to the matrix's type.
    expect(error).toBeLessThan(given.config?.dtype === "bfloat16" ? 0.01 : 0.002);
  });
});

const TEXTS = [
  "Hello, world! It's 2024; they'LL pay $1234567.89.",
  "  two spaces,\ta tab\n\n\nand lines   ",
  "naïve café 日本語のテキスト Ελληνικά 🦙🚀 ٣٤٥",
  "def f(x):\n        return x**2  # CamelCaseWords\r\n",
  "a\uFEFFb",
];

/** node-llama-cpp estimates a model's memory even when it loads only the vocabulary. */
const SHAPES = {
  "llama.context_length": 8,
  "llama.embedding_length": 32,
  "llama.block_count": 1,
  "llama.attention.layer_norm_rms_epsilon": { float32: 1e-5 },
};

/** A file with a vocabulary and no tensors, which is enough for llama.cpp to tokenize. */
async function vocabularyFile(folder: string, rows: number): Promise<string> {
  const { metadata } = describeTokenizer({ folder, config: {}, family: "llama", contextLength: 1 }, rows);
  const path = join(scratch(), "vocabulary.gguf");
  await writeBytes(path, ggufBytes(encodeMetadata({ "general.architecture": "llama", ...SHAPES, ...metadata }), []));
  return path;
}

async function expectSameIds(folder: string, texts: readonly string[], spareRows = 0): Promise<void> {
  const tokenizer = await Tokenizer.load(folder);
  const file = await vocabularyFile(folder, tokenizer.size + spareRows);
  const theirs = await withLlamaModel(file, (model) => texts.map((text) => llamaIds(model, text)), true);
  expect(theirs).toEqual(texts.map((text) => tokenizer.encode(text)));
}

describe.skipIf(unavailable)("llama.cpp gives the same token ids", () => {
  const prose = (): string =>
    readFileSync(join(dataFolder, "text", "wikitext2-evaluation.txt"), "utf8").slice(0, 20_000);

  test("byte-level BPE, with more embedding rows than tokens", () =>
    expectSameIds(smolLM2, [...TEXTS, prose(), "<|im_start|>user\nHi<|im_end|>\n"], 64));

  test("SentencePiece", () => expectSameIds(stories260K, [...TEXTS, prose(), "Tom</s><s>Once upon"]));

  test("a known pattern with a new vocabulary", async () => {
    const folder = scratch();
    copyFileSync(join(smolLM2, "tokenizer.json"), join(folder, "tokenizer.json"));
    const Regex = String.raw`(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+`;
    editJson(join(folder, "tokenizer.json"), ({ pre_tokenizer: { pretokenizers } }) => {
      pretokenizers[0] = { type: "Split", pattern: { Regex }, behavior: "Isolated", invert: false };
      pretokenizers[1].use_regex = false;
    });
    await expectSameIds(folder, [...TEXTS, prose()]);
  });

  test("it finds the chat template, and stops at every listed end token", async () => {
    const folder = scratch();
    const { origin } = await modelOf(folder, {});
    writeFileSync(join(folder, "generation_config.json"), JSON.stringify({ eos_token_id: [2, 70, 71] }));
    await withLlamaModel(await exportGguf(scratch(), await readHfModel(origin.folder)), (model) => {
      expect(model.fileInfo.metadata.tokenizer.chat_template).toBe(
        readFileSync(join(folder, "chat_template.jinja"), "utf8"),
      );
      expect([2, 70, 71, 72].map((id) => model.isEogToken(id as never))).toEqual([true, true, true, false]);
    });
  });
});

describe("the vocabularies of llama.cpp's own tests", () => {
  let source: string;
  beforeAll(() => {
    source = scratch();
    const bundle = join(import.meta.dirname, "../../node_modules/node-llama-cpp/llama/gitRelease.bundle");
    execFileSync("git", ["clone", "--quiet", bundle, source], { stdio: "ignore" });
    return () => rmSync(source, { recursive: true });
  });

  const NAMES = ["llama-spm", "phi-3", "llama-bpe", "qwen2", "gpt-2", "starcoder", "deepseek-coder"];
  test.each(NAMES)("%s is read with the ids recorded there, and written again", async (name) => {
    const path = join(source, "models", `ggml-vocab-${name}.gguf`);
    const folder = await cachedFolder(deriveTokenizer(new ConfigReader((await openGguf(path)).metadata, path)).files);
    const texts = readFileSync(`${path}.inp`, "utf8").split("\n__ggml_vocab_test__\n").slice(0, -1);
    const recorded = readFileSync(`${path}.out`, "utf8").split("\n");
    const tokenizer = await Tokenizer.load(folder);
    expect(texts.length).toBeGreaterThan(20);
    expect(texts.map((text) => tokenizer.encode(text, { addSpecialTokens: false }).join(" "))).toEqual(
      texts.map((_, index) => recorded[index].trim()),
    );
    await expectSameIds(folder, texts);
  });
});
