/** Files just past a limit of docs/limits.md. The large ones are holes, which take no disk. */
import { truncateSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { zipSync } from "fflate";
import { expect, test } from "vitest";
import { composeConfig } from "../../../src/config/compose.js";
import { InputError } from "../../../src/core/errors.js";
import { readJsonObject } from "../../../src/core/json.js";
import { readDocuments } from "../../../src/data/documents/read.js";
import { openExamples } from "../../../src/data/examples/open.js";
import { openGguf } from "../../../src/formats/gguf/parse.js";
import { readArrays } from "../../../src/formats/npy.js";
import { readModelProto } from "../../../src/formats/onnx/import/file.js";
import { openSafetensors } from "../../../src/formats/safetensors.js";
import { floats } from "../../../src/tensor/tensor.js";
import { npyBytes } from "../../support/networks.js";
import { failureOf } from "../../support/runs.js";
import { scratchFolders } from "../../support/scratch.js";

const scratch = scratchFolders();

const uint64 = (...values: number[]) => Buffer.from(BigUint64Array.from(values, BigInt).buffer);
const gguf = (...counts: number[]) => Buffer.concat([Buffer.from("GGUF\x03\0\0\0"), uint64(...counts)]);

function safetensors(header: object): Buffer {
  const json = Buffer.from(JSON.stringify(header));
  return Buffer.concat([uint64(json.length), json, Buffer.alloc(4)]);
}

/** The header of a grey JPEG, and no pixels. */
function jpeg(side: number): Buffer {
  const size = side.toString(16).padStart(4, "0").repeat(2);
  return Buffer.from(`ffd8ffdb004300${"01".repeat(64)}ffc0000b08${size}01011100ffda0008010100003f00ffd9`, "hex");
}

const entry = { dtype: "F32", shape: [1], data_offsets: [0, 4] };
const config = (file: string) => composeConfig({ file });
const documents = (path: string) => readDocuments(path, "data.calibration", { bytes: 1e6, seed: 0 });
const inputs = new Map([["x", { dtype: "float32" as const, shape: ["n", 3, "h", "w"] }]]);
const examples = (path: string) => openExamples(path, inputs, {});
const images = (path: string) => examples(dirname(path));
const manyArrays = Object.fromEntries(Array.from({ length: 1025 }, (_, i) => [`${i}.npy`, new Uint8Array()]));

test.each<[string, string | Uint8Array, number, (path: string) => Promise<unknown>, RegExp]>([
  ["large.yaml", "a: 1", 1e6 + 1, config, /a config may have 1.0 MB/],
  ["deep.yaml", `a: ${"[".repeat(20_000)}${"]".repeat(20_000)}`, 0, config, /nest more than 32 deep/],
  ["config.json", "{", 256e6 + 1, readJsonObject, /more than 256.0 MB/],
  ["header.safetensors", uint64(1e8 + 1), 2e8, openSafetensors, /at most 100.0 MB/],
  ["axes.safetensors", safetensors({ w: { ...entry, shape: Array(9).fill(1) } }), 0, openSafetensors, /malformed/],
  ["shared.safetensors", safetensors({ v: entry, w: entry }), 0, openSafetensors, /w overlaps/],
  ["tensors.gguf", gguf(65_537, 0), 1e7, openGguf, /impossible count, 65537/],
  ["header.gguf", gguf(0, 1, 2 ** 27), 2 ** 28, openGguf, /impossible length/],
  ["large.onnx", "", 2 ** 31, readModelProto, /past the 2 GiB/],
  ["large.npy", "", 2 ** 31, readArrays, /more than 2 GiB/],
  ["axes.npy", npyBytes(floats(Array(33).fill(1))), 0, readArrays, /more than 32 axes/],
  ["hollow.npy", npyBytes(floats([1e15, 0])), 0, readArrays, /no values/],
  ["many.npz", zipSync(manyArrays, { level: 0 }), 0, readArrays, /more than 1024 arrays/],
  ["large.bin", "", 2 ** 31, examples, /more than 2 GiB/],
  ["stored.jpg", jpeg(16_385), 0, images, /stored.jpg cannot be read.*pixel limit/],
  ["fed.jpg", jpeg(8193), 0, images, /8193 × 8193.*data.image_size/],
  ["line.jsonl", '{"text": "', 7e7, documents, /line longer than 64.0 MB/],
  ["large.json", "[", 256e6 + 1, documents, /may have 256.0 MB. Save it as JSON Lines/],
  ["large.csv", "text\n", 256e6 + 1, documents, /may have 256.0 MB. Save it as JSON Lines/],
])("%s is refused", async (name, content, size, read, message) => {
  const path = join(scratch(), name);
  writeFileSync(path, content);
  if (size > 0) truncateSync(path, size);
  const error = await failureOf(read(path));
  expect(error).toBeInstanceOf(InputError);
  expect(error.message).toMatch(message);
});
