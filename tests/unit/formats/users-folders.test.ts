import { mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { openExamples } from "../../../src/data/examples/open.js";
import { findGgufFile } from "../../../src/formats/gguf/folder.js";
import { copyCompanions } from "../../../src/formats/hf/companions.js";
import { readQuantizationConfig } from "../../../src/formats/hf/quantization-config.js";
import { readTemplateFiles } from "../../../src/formats/hf/tokenizer-files.js";
import { locate } from "../../../src/formats/locate.js";
import { openSafetensors } from "../../../src/formats/safetensors.js";
import { ConfigReader } from "../../../src/model/families/config-reader.js";
import { scratchFolders } from "../../support/scratch.js";

const scratch = scratchFolders();
const utf16 = (text: string) => Buffer.from(`\uFEFF${text}`, "utf16le");

function folderOf(files: Record<string, string | Uint8Array>): string {
  const folder = scratch();
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), content);
  }
  return folder;
}

test("an export gets every licence as it is, and the tokenizer's files in plain UTF-8", async () => {
  const [from, to] = [folderOf({ "LICENSE-MODEL": "\uFEFFl", "vocab.json": utf16("{}"), "a.txt": "" }), scratch()];
  await copyCompanions(from, to);
  const copied = readdirSync(to).map((name) => [name, readFileSync(join(to, name), "utf8")]);
  expect(Object.fromEntries(copied)).toEqual({ "LICENSE-MODEL": "\uFEFFl", "vocab.json": "{}" });
});

test("no chat template keeps its byte-order mark", () => {
  const folder = folderOf({ "chat_template.jinja": "\uFEFFa", "additional_chat_templates/tools.jinja": utf16("b") });
  expect(Object.fromEntries(readTemplateFiles(folder))).toEqual({ default: "a", tools: "b" });
});

test("the files that macOS adds are no models, and a decoder's config may be UTF-16", async () => {
  const config = utf16('{"rms_norm_eps": 1}');
  const folder = folderOf({
    "a.gguf": "",
    "._a.gguf": "",
    "onnx/a.onnx": "",
    "onnx/._a.onnx": "",
    "config.json": config,
  });
  const file = join(folder, "onnx", "a.onnx");
  expect(await findGgufFile(folder)).toBe(join(folder, "a.gguf"));
  for (const given of [folder, file]) expect(await locate(given)).toEqual({ format: "onnx", folder, file });
});

test("images that are Git LFS pointers, and a folder in a file's place, are named as such", async () => {
  const folder = folderOf({ "a.png": "version https://git-lfs.github.com/spec/v1\n" });
  const inputs = new Map([["x", { dtype: "float32" as const, shape: ["n", 3, 8, 8] }]]);
  await expect(openExamples(folder, inputs, {})).rejects.toThrow(/a.png is a Git LFS pointer/);
  await expect(openSafetensors(folder)).rejects.toThrow(/is a folder|Cannot open/);
});

function bitsOf(layer: string, targets: string[], more: object = {}): number | undefined {
  const groups = targets.map((target, i) => ({ targets: [target], weights: { num_bits: 2 + i, group_size: 32 } }));
  const quantization_config = { quant_method: "compressed-tensors", config_groups: { ...groups }, ...more };
  return readQuantizationConfig(new ConfigReader({ quantization_config }, "config.json"))(layer)?.format?.bits;
}

test("of the groups that match a layer, it gets the one that compressed-tensors gives it", () => {
  expect(bitsOf("mlp.up_proj", ["Linear", "re:.*up_proj", "mlp.up_proj"])).toBe(4);
  expect(bitsOf("mlp.up_proj", ["re:.*up_proj", "re:.*mlp"])).toBe(3);
  expect(bitsOf("mlp.up_proj", ["Linear", "Linear"])).toBe(3);
});

test("sparse weights are read if they are stored dense", () => {
  expect(bitsOf("a", ["Linear"], { sparsity_config: { format: "dense", global_sparsity: 0.1 } })).toBe(2);
  expect(() => bitsOf("a", ["Linear"], { sparsity_config: { format: "sparse-bitmask" } })).toThrow(/sparsity_config/);
});
