/** Whatever is done to a file, its reader gives a result or an InputError, and allocates little. MTCLI_RUNS sets how many cases. */
import { cpSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fromBinary, toBinary } from "@bufbuild/protobuf";
import fc from "fast-check";
import { zipSync } from "fflate";
import { ModelProtoSchema } from "onnx-buf";
import { afterAll, expect, test } from "vitest";
import { openBackend } from "../../../src/backends/device.js";
import { composeConfig } from "../../../src/config/compose.js";
import { parseRunConfig } from "../../../src/config/schema.js";
import { InputError } from "../../../src/core/errors.js";
import { openExamples } from "../../../src/data/examples/open.js";
import { openGguf } from "../../../src/formats/gguf/parse.js";
import { readGgufModel } from "../../../src/formats/gguf/read.js";
import { readHfModel } from "../../../src/formats/hf/read.js";
import { readNetwork } from "../../../src/formats/onnx/import/network.js";
import { openSafetensors } from "../../../src/formats/safetensors.js";
import { type Model, weightsOf } from "../../../src/model/model.js";
import { readFloats } from "../../../src/model/weight.js";
import { int64s } from "../../../src/tensor/tensor.js";
import { exportGguf, modelOf, rewriteGguf } from "../../support/gguf.js";
import { npyBytes, smallCnn, writeNetwork } from "../../support/networks.js";
import { MICRO } from "../../support/runs.js";
import { scratchFolders } from "../../support/scratch.js";
import { randomFloats } from "../../support/tiny.js";

const scratch = scratchFolders();
process.env.XDG_CACHE_HOME = scratch();
const backend = await openBackend();
afterAll(() => backend.close());

const RUNS = Number(process.env.MTCLI_RUNS ?? 30);
const MOST_ALLOCATED = 64e6;

/** @param weight how many times the usual number of cases a quick reader gets */
async function survives<Case>(cases: fc.Arbitrary<Case>, read: (one: Case) => Promise<unknown>, weight = 1) {
  let refused = 0;
  const property = fc.asyncProperty(cases, async (one) => {
    const before = process.memoryUsage().arrayBuffers;
    await read(one).catch((error) => {
      if (!(error instanceof InputError)) throw error;
      refused++;
    });
    expect(process.memoryUsage().arrayBuffers - before).toBeLessThan(MOST_ALLOCATED);
  });
  await fc.assert(property, { seed: 1, numRuns: weight * RUNS });
  expect(refused).toBeGreaterThan(0);
}

const EXTREMES = [0, 1, 2, 3, 255, 2 ** 16, 2 ** 24, 2 ** 31 - 1, 2 ** 32 - 1];
const extreme = fc.constantFrom(...EXTREMES, -1, 2 ** 40, 2 ** 53, 2 ** 62);
const anything = fc.oneof(extreme, fc.array(extreme, { maxLength: 4 }), fc.jsonValue({ maxDepth: 2 }));

/** A few bytes written over, put in or taken out, at places drawn from `ranges`. */
function damaged(bytes: Uint8Array, ...ranges: [min: number, max: number][]): fc.Arbitrary<Buffer> {
  const patch = fc.oneof(
    fc.uint8Array({ maxLength: 4 }),
    fc.constantFrom(...EXTREMES).map((value) => new Uint8Array(Uint32Array.of(value).buffer)),
    fc.stringMatching(/^[0-9,.e-]{1,3}$/).map((text) => Buffer.from(text)),
  );
  const place = fc.noBias(fc.oneof(...ranges.map(([min, max]) => fc.integer({ min, max }))));
  const removed = fc.constantFrom(undefined, undefined, undefined, undefined, undefined, 0, 7, bytes.length);
  return fc
    .array(fc.tuple(place, patch, removed), { minLength: 1, maxLength: 2 })
    .map((edits) =>
      edits.reduce(
        (file, [at, added, count = added.length]) =>
          Buffer.concat([file.subarray(0, at), added, file.subarray(at + count)]),
        Buffer.from(bytes),
      ),
    );
}

const folder = scratch();

function saved(name: string, bytes: Uint8Array | string): string {
  writeFileSync(join(folder, name), bytes);
  return join(folder, name);
}

async function readAll(model: Model): Promise<void> {
  for (const weight of weightsOf(model).values()) await readFloats(weight);
}

const model = await modelOf(scratch(), { config: { ...MICRO, num_hidden_layers: 1 } });
cpSync(model.origin.folder, folder, { recursive: true });
const weights = readFileSync(join(folder, "model.safetensors"));
const headerEnd = 8 + weights.readUInt32LE();

test("safetensors, by its bytes", async () => {
  await survives(damaged(weights, [0, 8], [8, headerEnd]), async (bytes) => {
    for (const tensor of (await openSafetensors(saved("model.safetensors", bytes))).values()) await tensor.read();
  });
});

test("safetensors, by the values in its header", async () => {
  const header = JSON.parse(weights.toString("utf8", 8, headerEnd));
  const dtype = fc.constantFrom("F16", "F64", "I32", "U8", "BOOL", "F8_E4M3", "constructor");
  const change = fc.record({ dtype, shape: anything, data_offsets: anything }, { requiredKeys: [] });
  await survives(fc.tuple(fc.constantFrom(...Object.keys(header)), change), async ([name, entry]) => {
    const json = Buffer.from(JSON.stringify({ ...header, [name]: { ...header[name], ...entry } }));
    const length = Buffer.from(BigUint64Array.of(BigInt(json.length)).buffer);
    saved("model.safetensors", Buffer.concat([length, json, weights.subarray(headerEnd)]));
    await readAll(await readHfModel(folder));
  });
});

test("config.json", async () => {
  saved("model.safetensors", weights);
  const { config } = model.origin;
  const key = fc.constantFrom(...Object.keys(config), "head_dim", "rope_theta", "rope_scaling", "quantization_config");
  await survives(fc.tuple(key, anything), async ([name, value]) => {
    saved("config.json", JSON.stringify({ ...config, [name]: value }));
    await readHfModel(folder);
  });
});

const gguf = await exportGguf(scratch(), model);

test("GGUF, by its bytes", async () => {
  const bytes = readFileSync(gguf);
  const [tokens, end] = [bytes.indexOf("tokenizer.ggml.tokens"), bytes.lastIndexOf(".weight") + 40];
  await survives(damaged(bytes, [0, tokens + 50], [tokens, end], [end - 900, end]), async (own) =>
    readAll(await readGgufModel(saved("model.gguf", own))),
  );
});

test("GGUF, by the values in its header", async () => {
  const more = ["llama.expert_count", "llama.rope.scaling.factor", "general.alignment", "split.count"];
  const key = fc.constantFrom(...Object.keys((await openGguf(gguf)).metadata), ...more);
  const value = fc.oneof(
    fc.constantFrom(...EXTREMES, true, "", "llama"),
    fc.float().map((float32) => ({ float32 })),
    fc.array(fc.integer(), { maxLength: 3 }).map((items) => ({ of: "int32" as const, items })),
    fc.array(fc.string(), { maxLength: 3 }).map((items) => ({ of: "string" as const, items })),
  );
  await survives(fc.tuple(key, value), async ([name, own]) =>
    readGgufModel(await rewriteGguf(gguf, join(folder, "model.gguf"), { [name]: own })),
  );
});

const onnx = readFileSync(writeNetwork(join(scratch(), "net.onnx"), smallCnn));

test("ONNX, by its bytes", async () => {
  await survives(damaged(onnx, [0, 900], [onnx.length - 120, onnx.length]), async (bytes) =>
    readAll(await readNetwork(saved("net.onnx", bytes), backend)),
  );
});

const OPERATORS = "Constant Identity Gemm Clip Pad Slice Upsample Resize Softmax Split Squeeze Reshape If".split(" ");

test("ONNX, by its sizes, types and wiring", async () => {
  const kind = fc.constantFrom("input", "dims", "type", "op", "attribute", "inputs", "outputs");
  // A model may well declare an input of some megabytes.
  const size = extreme.filter((value) => value !== 2 ** 16).map(BigInt);
  const edits = fc.array(fc.tuple(kind, fc.noBias(fc.nat()), size), { maxLength: 2 });
  await survives(fc.tuple(fc.constantFrom(1n, 6n, 9n, 13n, 23n, 23n, 2n ** 62n), edits), async ([version, changes]) => {
    const proto = fromBinary(ModelProtoSchema, onnx);
    const { input = [], initializer = [], node = [] } = proto.graph ?? {};
    proto.opsetImport[0].version = version;
    for (const [what, index, value] of changes) {
      const pick = <Item>(items: Item[]): Item => items[index % items.length];
      const type = input[0].type?.value;
      if (what === "input" && type?.case === "tensorType")
        pick(type.value.shape?.dim ?? []).value = { case: "dimValue", value };
      if (what === "dims") pick(initializer).dims[0] = value;
      if (what === "type") pick(initializer).dataType = index % 23;
      if (what === "attribute") pick(node.flatMap(({ attribute }) => attribute)).type = (index >> 8) % 15;
      if (what === "op") pick(node).opType = OPERATORS[(index >> 8) % OPERATORS.length];
      if (what === "inputs") pick(node).input.pop();
      if (what === "outputs") pick(node).output.pop();
    }
    await readAll(await readNetwork(saved("net.onnx", toBinary(ModelProtoSchema, proto)), backend));
  });
});

const array = npyBytes(randomFloats([4, 3]));

async function readExamples(name: string, bytes: Uint8Array): Promise<void> {
  const source = await openExamples(saved(name, bytes), new Map([["x", { dtype: "float32", shape: ["n", "m"] }]]), {});
  // What is done with a source takes memory for each of its examples.
  expect(source.count).toBeLessThan(bytes.length);
  await source.read([source.count - 1]);
}

test("npy, by its bytes and by its header", async () => {
  const descr = fc.constantFrom("<f4", ">f2", "|u1", "<i8", "|b1", "|O", "<U3");
  const shape = fc.array(fc.oneof(fc.nat(3), extreme), { maxLength: 3 });
  const headed = fc
    .tuple(descr, fc.constantFrom("True", "False"), shape)
    .map(([type, order, sizes]) =>
      npyBytes({ ...randomFloats([12]), shape: sizes }, `'descr': '${type}', 'fortran_order': ${order}`),
    );
  await survives(fc.oneof(damaged(array, [0, array.length]), headed), (bytes) => readExamples("x.npy", bytes), 3);
});

test.each([0, 6] as const)("npz at level %i", async (level) => {
  const files = { "x.npy": array, "labels.npy": npyBytes(int64s([4], [0, 1, 2, 1])) };
  const archive = zipSync(files, { level, mtime: "2020-01-01" });
  await survives(damaged(archive, [0, archive.length]), (bytes) => readExamples("x.npz", bytes), 2);
});

test("overrides, all the way to a checked config", async () => {
  const keys = `data data.samples data.mean export export.0 modes model memory_budget fidelity quantize quantize.ignore
    quantize.overrides[a.b] prune.ffn_size distill.betas fastnas.rules fastnas.rules.Conv sparsify.sparsity
    puzzletron.bypass puzzletron.constraints.target_memory constructor data.toString a/b a@b`.split(/\s+/);
  const pieces = [
    ..."[]{},:'\"\\$.%~ \0",
    "${",
    "???",
    "null",
    "true",
    "1",
    "-1",
    "1e999",
    "k",
    "GiB",
    "hf",
    "data",
    "toString",
    "oc.env",
    "{toString:1}",
  ];
  const value = fc.array(fc.constantFrom(...pieces), { maxLength: 6 }).map((own) => own.join(""));
  const override = fc
    .tuple(fc.constantFrom("", "", "", "+", "~"), fc.constantFrom(...keys), value)
    .map(([prefix, key, text]) => `${prefix}${key}=${text}`);
  const values = { model: "m", output: "o", modes: [] };
  await survives(
    fc.array(override, { minLength: 1, maxLength: 3 }),
    async (overrides) => parseRunConfig(await composeConfig({ values, overrides })),
    4,
  );
});
