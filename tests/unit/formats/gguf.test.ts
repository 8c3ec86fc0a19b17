import { copyFileSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { gguf } from "@huggingface/gguf";
import { beforeAll, describe, expect, test } from "vitest";
import { InputError, UnsupportedError } from "../../../src/core/errors.js";
import { Tokenizer } from "../../../src/data/tokenizer.js";
import { EXPORTERS } from "../../../src/formats/exporters.js";
import { openGguf } from "../../../src/formats/gguf/parse.js";
import { readGgufModel } from "../../../src/formats/gguf/read.js";
import { readSpecialIds } from "../../../src/formats/hf/companions.js";
import { readHfModel } from "../../../src/formats/hf/read.js";
import { locate } from "../../../src/formats/locate.js";
import { compress, readFloats, weightsOf } from "../../../src/index.js";
import { FAMILY_CONFIGS } from "../../support/families.js";
import { editJson, exportGguf, GGUF_CASES, modelOf, rewriteGguf } from "../../support/gguf.js";
import { failureOf, logitsOf, MICRO, prepareRun, SOME_IDS } from "../../support/runs.js";
import { scratchFolders } from "../../support/scratch.js";
import { largestGap, logitsInMemory, TAPERED } from "../../support/uneven.js";

const scratch = scratchFolders();
process.env.XDG_CACHE_HOME = scratch();

const microModel = () => modelOf(scratch(), { config: MICRO });
const other = (): string => join(scratch(), "other.gguf");

let file: string;
beforeAll(async () => {
  file = await exportGguf(scratch(), await microModel());
});

describe("export", () => {
  test.each(Object.entries(GGUF_CASES))("%s is read back as it was", async (_, given) => {
    const model = await modelOf(scratch(), given);
    const path = await exportGguf(scratch(), model, given.padded);
    const { bytes, headerBytes } = EXPORTERS.gguf.plan(model, { stockArchitecture: given.padded });
    expect(readFileSync(path).length).toBe(bytes + headerBytes);
    expect((await gguf(path, { allowLocalFile: true })).metadata["general.architecture"]).toBe(given.architecture);
    const read = await readGgufModel(path);
    if (!given.padded) expect([...weightsOf(read).keys()]).toEqual([...weightsOf(model).keys()]);
    expect(largestGap(await logitsInMemory(read, SOME_IDS), await logitsInMemory(model, SOME_IDS))).toBeLessThan(1e-4);
  });

  test("a layer with attention and no FFN gets one of zeros", async () => {
    const path = await exportGguf(scratch(), await modelOf(scratch(), GGUF_CASES["attention with no FFN"]));
    const { metadata, tensors } = await openGguf(path);
    expect(metadata["deci.feed_forward_length"]).toEqual([256, 32, 256, 32]);
    expect(new Set(await tensors.get("blk.1.ffn_down.weight")?.read(0, 2 * 32 * 128))).toEqual(new Set([0]));
  });

  test("gpt-oss gets llama.cpp's YaRN, with a note", async () => {
    const model = await modelOf(scratch(), { config: FAMILY_CONFIGS.gpt_oss });
    expect(EXPORTERS.gguf.plan(model).notes.join()).toMatch(/YaRN/);
  });

  test("a window becomes the context length, with a note", async () => {
    const model = await modelOf(scratch(), GGUF_CASES.mistral);
    expect(EXPORTERS.gguf.plan(model).notes.join()).toMatch(/window, 512 tokens/);
    expect((await readGgufModel(await exportGguf(scratch(), model))).origin.contextLength).toBe(512);
  });

  test.each<[RegExp, Parameters<typeof modelOf>[1]]>([
    [/linear replacement of the FFN in layer 0/, { sizes: [{ heads: [4, 2], linear: ["ffn"] }] }],
    [/qwen3.*stock_architecture=true/, { config: { model_type: "qwen3" }, sizes: TAPERED }],
    [/qwen3 cannot have the qkvBias/, { config: { model_type: "qwen3", attention_bias: true } }],
    [/qwen3moe cannot have layers that differ/, { config: FAMILY_CONFIGS.qwen3_moe }],
    [/the routing of the moe/, { config: { ...FAMILY_CONFIGS.qwen3_moe, mlp_only_layers: [] } }],
    [
      /gemma3 cannot have the window/,
      {
        config: {
          ...FAMILY_CONFIGS.gemma3,
          layer_types: ["full", "sliding", "full"].map((type) => `${type}_attention`),
        },
      },
    ],
    [/the rope of/, { config: { rope_scaling: { type: "yarn", factor: 4, beta_fast: 4 } } }],
  ])("refuses in its plan: %s", async (message, given) => {
    const model = await modelOf(scratch(), given);
    expect(() => EXPORTERS.gguf.plan(model)).toThrow(UnsupportedError);
    expect(() => EXPORTERS.gguf.plan(model)).toThrow(message);
  });

  test("an unknown pre-tokenizer is refused before any work", async () => {
    const config = await prepareRun(scratch());
    editJson(join(config.model, "tokenizer.json"), (tokenizer) => {
      const split = { type: "Split", pattern: { Regex: "\\w+" }, behavior: "Isolated", invert: false };
      tokenizer.pre_tokenizer = { type: "Sequence", pretokenizers: [split, tokenizer.pre_tokenizer] };
    });
    expect((await failureOf(compress({ ...config, modes: [], export: ["gguf"] }))).message).toMatch(
      /pre_tokenizer is none/,
    );
    expect(readdirSync(dirname(config.output))).not.toContain("out");
  });

  test("a folder of links keeps its templates, its end tokens and its licence", async () => {
    const { folder } = (await microModel()).origin;
    writeFileSync(join(folder, "generation_config.json"), JSON.stringify({ eos_token_id: [2, 70] }));
    writeFileSync(join(folder, "LICENSE"), "terms");
    mkdirSync(join(folder, "additional_chat_templates"));
    writeFileSync(join(folder, "additional_chat_templates", "tool_use.jinja"), "tools");
    const links = scratch();
    for (const name of readdirSync(folder)) symlinkSync(join(folder, name), join(links, name));
    const path = await exportGguf(scratch(), await readHfModel(links));

    const { origin } = await readGgufModel(path);
    expect(readdirSync(dirname(path)).sort()).toEqual(["LICENSE", "model.gguf", "mtcli.json"]);
    expect(await readSpecialIds(origin)).toEqual({ start: 1, stops: [2, 70] });
    for (const name of ["chat_template.jinja", "additional_chat_templates/tool_use.jinja", "LICENSE"]) {
      expect(readFileSync(join(origin.folder, name))).toEqual(readFileSync(join(folder, name)));
    }
  });

  test("spare embedding rows get tokens in the file, and lose them when it is read", async () => {
    const model = await modelOf(scratch(), { config: { ...MICRO, vocab_size: 272 } });
    const path = await exportGguf(scratch(), model);
    expect((await openGguf(path)).metadata["tokenizer.ggml.tokens"]).toHaveLength(272);
    const [own, derived] = await Promise.all(
      [model, await readGgufModel(path)].map(({ origin }) => Tokenizer.load(origin.folder)),
    );
    expect(own.sameVocabulary(derived)).toBe(true);
    expect(derived.encode("a b</s>é")).toEqual(own.encode("a b</s>é"));
  });
});

describe("input", () => {
  test("a run checks its export from the disk, and another starts from it", async () => {
    const config = { ...(await prepareRun(scratch())), modes: [], fidelity: { max_new_tokens: 4 } };
    const report = await compress({ ...config, export: ["gguf"] });
    expect(report.fidelity?.gguf.overall.kl.mean).toBeLessThan(1e-6);
    const [model, output] = [join(config.output, "gguf", "model.gguf"), scratch()];
    await compress({ ...config, model, output, fidelity: null });
    expect(largestGap(await logitsOf(join(output, "hf")), await logitsOf(config.model))).toBeLessThan(1e-5);
    expect((await failureOf(compress({ ...config, model, export: ["gguf"] }))).message).toMatch(
      /and with it the input/,
    );
  });

  test("some rows of an interleaved weight", async () => {
    const weight = weightsOf(await readGgufModel(file)).get("model.layers.0.self_attn.q_proj.weight");
    const [all, some] = await Promise.all(
      [undefined, [3, 13] as const].map((rows) => readFloats(weight as never, rows)),
    );
    expect(some.data).toEqual(all.data.subarray(3 * 32, 13 * 32));
  });

  test("a file with no ending, a folder with one file, and a split model", async () => {
    const [blob, split] = [join(scratch(), "sha256-0123"), scratch()];
    copyFileSync(file, blob);
    await rewriteGguf(file, join(split, "m-00001-of-00002.gguf"), { "split.count": 2 }, (all) => all.slice(0, 5));
    await rewriteGguf(file, join(split, "m-00002-of-00002.gguf"), { "split.count": 2 }, (all) => all.slice(5));
    const expected = await logitsOf(file);
    for (const path of [blob, dirname(file), split]) expect(await logitsOf(path)).toEqual(expected);
    copyFileSync(file, join(split, "other.gguf"));
    expect((await failureOf(locate(split))).message).toMatch(/several models/);
  });

  test("a cache that cannot be written gives way to a temporary folder", async () => {
    const cache = process.env.XDG_CACHE_HOME;
    process.env.XDG_CACHE_HOME = file;
    const { origin } = await readGgufModel(file).finally(() => Object.assign(process.env, { XDG_CACHE_HOME: cache }));
    expect(readdirSync(origin.folder)).toContain("tokenizer.json");
  });

  test.each<[RegExp, Parameters<typeof rewriteGguf>[2], Parameters<typeof rewriteGguf>[3]?]>([
    [/"mamba".*architectures that it reads/, { "general.architecture": "mamba" }],
    [/tokenizer.ggml.pre = "poro-chat"/, { "tokenizer.ggml.pre": "poro-chat" }],
    [/tokenizer.ggml.model = "bert"/, { "tokenizer.ggml.model": "bert" }],
    [/llama.block_count/, { "llama.block_count": 4e9 }],
    [/ffn_gate.weight has the shape/, { "llama.feed_forward_length": 4e9 }],
    [/lacks the tensor output_norm/, {}, (all) => all.filter(({ name }) => name !== "output_norm.weight")],
    [/no use for: extra/, {}, (all) => [...all, { ...all[0], name: "extra" }]],
  ])("refuses %s", async (message, keys, edit) => {
    const error = await failureOf(readGgufModel(await rewriteGguf(file, other(), keys, edit)));
    expect(error).toBeInstanceOf(InputError);
    expect(error.message).toMatch(message);
  });

  test("names a type that it does not read", async () => {
    const [bytes, path, name] = [readFileSync(file), other(), "token_embd.weight"];
    bytes.writeUInt32LE(16, bytes.indexOf(name) + name.length + 4 + 2 * 8);
    writeFileSync(path, bytes);
    expect((await failureOf(readGgufModel(path))).message).toMatch(/token_embd.weight in the type iq2_xxs.*q4_k/);
  });

  test("a file that is cut off anywhere, or is no GGUF file", async () => {
    const [bytes, path] = [readFileSync(file), other()];
    for (const length of [0, 3, 20, 500, 5000, bytes.length >> 1, bytes.length - 1]) {
      writeFileSync(path, bytes.subarray(0, length));
      expect((await failureOf(readGgufModel(path))).message).toMatch(/is cut off/);
    }
    writeFileSync(path, "version https://git-lfs.github.com/spec/v1\n");
    expect((await failureOf(readGgufModel(path))).message).toMatch(/git lfs pull/);
  });

  test("names the missing part of a split model", async () => {
    const first = await rewriteGguf(file, join(scratch(), "m-00001-of-00002.gguf"), { "split.count": 2 });
    expect((await failureOf(readGgufModel(first))).message).toMatch(/m-00002-of-00002.gguf is missing. Download all 2/);
  });
});
