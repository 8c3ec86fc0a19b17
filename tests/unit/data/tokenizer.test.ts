import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Tokenizer as LibraryTokenizer } from "@huggingface/tokenizers";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { InputError } from "../../../src/core/errors.js";
import { Tokenizer } from "../../../src/data/tokenizer.js";
import { Random } from "../../../src/tensor/random.js";
import { scratchFolders } from "../../support/scratch.js";
import { writeTinyTokenizer } from "../../support/tokenizer.js";

const scratch = scratchFolders();
const CHAT = [{ role: "user", content: "Hi" }];

/** The tiny tokenizer with some files replaced, or removed by null. */
function loadWith(files: Record<string, object | string | null> = {}): Promise<Tokenizer> {
  const folder = scratch();
  writeTinyTokenizer(folder);
  for (const [name, content] of Object.entries(files)) {
    if (content === null) rmSync(join(folder, name));
    else writeFileSync(join(folder, name), typeof content === "string" ? content : JSON.stringify(content));
  }
  return Tokenizer.load(folder);
}

/** The tiny tokenizer.json with more merges, whose tokens take the ids from 259 on. */
function withMerges(merges: string[][], changes: object = {}): object {
  const folder = scratch();
  writeTinyTokenizer(folder);
  const definition = JSON.parse(readFileSync(join(folder, "tokenizer.json"), "utf8"));
  const added = Object.fromEntries(merges.map((pair, i) => [pair.join(""), 259 + i]));
  return {
    ...definition,
    ...changes,
    model: { ...definition.model, merges, vocab: { ...definition.model.vocab, ...added } },
  };
}

describe("encoding", () => {
  test("adds the start token unless told not to", async () => {
    const tokenizer = await loadWith();
    expect(tokenizer).toMatchObject({ bosId: 1, eosId: 2, size: 259, hasChatTemplate: true });
    expect(tokenizer.encode("A</s>")).toEqual([1, 68, 2]);
    expect(tokenizer.encode("A", { addSpecialTokens: false })).toEqual([68]);
    expect(tokenizer.encode("")).toEqual([1]);
  });

  test("decoding gives back the text, spaces before punctuation included", async () => {
    const tokenizer = await loadWith({ "tokenizer_config.json": {} });
    const roundTrip = (text: string): void => {
      expect(tokenizer.decode(Int32Array.from(tokenizer.encode(text)), { skipSpecialTokens: true })).toBe(text);
    };
    fc.assert(fc.property(fc.string({ unit: "grapheme" }), roundTrip), { seed: 0, examples: [["a . b , is n't"]] });
  });

  test("decodes no ids, and ids past the vocabulary, as nothing", async () => {
    const tokenizer = await loadWith();
    expect([[], [300], [1, 68, 300]].map((ids) => tokenizer.decode(ids))).toEqual(["", "", "<s>A"]);
  });

  test("digits and spaces are Unicode's", async () => {
    const steps = [
      { type: "Digits", individual_digits: true },
      { type: "ByteLevel", add_prefix_space: false },
    ];
    // A space joined to the first byte of "²", and to that of U+0085.
    const definition = withMerges([["Ġ", "Â"]], { pre_tokenizer: { type: "Sequence", pretokenizers: steps } });
    const tokenizer = await loadWith({ "tokenizer.json": definition });
    expect([" £", " ²", " \u0085a"].map((text) => tokenizer.encode(text).includes(259))).toEqual([true, false, false]);
  });

  test("a long text that is one word gets the ids of a single pass", async () => {
    const merges = ["a b", "_ a", "b _", "ab _", "_ _", "b_ _a", "a a"].map((pair) => pair.split(" "));
    const normalizers = [
      { type: "Prepend", prepend: "_" },
      { type: "Replace", pattern: { String: " " }, content: "_" },
    ];
    const definition = withMerges(merges, { pre_tokenizer: null, normalizer: { type: "Sequence", normalizers } });
    const random = new Random(0);
    const text = Array.from({ length: 100_000 }, () => ["a", "b", "c", " ", " ", "</s>"][random.integer(6)]).join("");
    const tokenizer = await loadWith({ "tokenizer.json": definition });
    expect([...tokenizer.encodeInParts(text)].length).toBeGreaterThan(8);
    expect(tokenizer.encode(text).join()).toBe(new LibraryTokenizer(definition, {}).encode(text).ids.join());
  });

  test("compares vocabularies by id", async () => {
    const [tiny, again, ab, ba] = await Promise.all([
      loadWith(),
      loadWith(),
      loadWith({ "tokenizer.json": withMerges([["a", "b"]]) }),
      loadWith({ "tokenizer.json": withMerges([["b", "a"]]) }),
    ]);
    expect([tiny.sameVocabulary(again), tiny.sameVocabulary(ab), ab.sameVocabulary(ba)]).toEqual([true, false, false]);
  });
});

describe("files", () => {
  test("chat_template.jinja comes before a template in the config", async () => {
    const config = { bos_token: { content: "<s>" }, eos_token: "</s>", chat_template: "unused" };
    const tokenizer = await loadWith({ "tokenizer_config.json": config });
    expect(tokenizer.applyChatTemplate(CHAT, { addGenerationPrompt: true })).toBe("<s>[user] Hi</s>[assistant] ");
  });

  const template = "{{ messages[0].content }}\r\n!";
  test.each([
    ["tokenizer_config.json", template],
    ["tokenizer_config.json", [{ name: "rag" }, { name: "default", template }]],
    ["chat_template.json", template],
  ])("finds a template in %s", async (name, value) => {
    const tokenizer = await loadWith({ "chat_template.jinja": null, [name]: { chat_template: value } });
    expect(tokenizer.applyChatTemplate(CHAT)).toBe("Hi\n!");
  });

  test("reads special_tokens_map.json, and added tokens that only the config lists", async () => {
    const mapped = await loadWith({ "tokenizer_config.json": null, "special_tokens_map.json": { eos_token: "</s>" } });
    expect([mapped.bosId, mapped.eosId]).toEqual([undefined, 2]);
    const config = { eos_token: "<end>", added_tokens_decoder: { 259: { content: "<end>", special: true } } };
    const extended = await loadWith({ "tokenizer_config.json": config });
    expect([extended.eosId, extended.size, extended.encode("<end>")]).toEqual([259, 260, [1, 259]]);
  });

  test("a broken template fails only when it is used", async () => {
    const tokenizer = await loadWith({ "chat_template.jinja": "{% for %}" });
    expect(tokenizer.encode("A")).toEqual([1, 68]);
    expect(() => tokenizer.applyChatTemplate(CHAT)).toThrow(/chat template of .* failed/);
  });

  test.each([
    [{ "tokenizer.json": null }, /has no tokenizer.json/],
    [{ "tokenizer.json": null, "tokenizer.model": "" }, /tokenizer.model but no tokenizer.json.*save_pretrained/],
    [{ "tokenizer.json": { model: { type: "Novel" } } }, /Cannot use .*tokenizer.json.*Novel/],
  ])("refuses %j", async (files, message) => {
    const loading = loadWith(files);
    await expect(loading).rejects.toThrow(InputError);
    await expect(loading).rejects.toThrow(message);
  });
});
