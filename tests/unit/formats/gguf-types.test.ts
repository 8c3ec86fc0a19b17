import { readFileSync } from "node:fs";
import { join } from "node:path";
import { GGMLQuantizationType, gguf } from "@huggingface/gguf";
import { describe, expect, test } from "vitest";
import { UnsupportedError } from "../../../src/core/errors.js";
import { EXPORTERS } from "../../../src/formats/exporters.js";
import { readGgufModel } from "../../../src/formats/gguf/read.js";
import { typeOfWeight, weightFromBytes, weightToBytes } from "../../../src/formats/gguf/weights.js";
import { compress, readFloats, weightsOf } from "../../../src/index.js";
import { describeEncoding, weightOf } from "../../../src/model/weight.js";
import { quantizeSchema } from "../../../src/modes/quantize/config.js";
import { assignEncodings, withFormats } from "../../../src/modes/quantize/formats.js";
import { fitGrid, roundToNearest } from "../../../src/modes/quantize/grid.js";
import { type GgmlFormat, ggmlFormat } from "../../../src/tensor/ggml/codec.js";
import { dequantize } from "../../../src/tensor/quantized.js";
import type { Floats } from "../../../src/tensor/tensor.js";
import { modelOf } from "../../support/gguf.js";
import { failureOf, logitsOf, prepareRun, watchRun } from "../../support/runs.js";
import { scratchFolders } from "../../support/scratch.js";
import { randomFloats } from "../../support/tiny.js";
import { largestGap } from "../../support/uneven.js";

const scratch = scratchFolders();
process.env.XDG_CACHE_HOME = scratch();

/** The root mean square error on unit normal weights that each must stay below. */
const TYPES: [GgmlFormat["type"], number][] = [
  ["q8_0", 0.006],
  ["q6_k", 0.019],
  ["q5_k", 0.038],
  ["q5_1", 0.038],
  ["q5_0", 0.043],
  ["q4_k", 0.074],
  ["q4_1", 0.074],
  ["iq4_nl", 0.078],
  ["iq4_xs", 0.079],
  ["q4_0", 0.085],
  ["q3_k", 0.152],
  ["q2_k", 0.285],
];

const round = (weights: Floats, type: GgmlFormat["type"], search: boolean) =>
  roundToNearest(weights, fitGrid(weights, ggmlFormat(type, "float32"), { search }));

const errorOf = (a: Floats, b: Floats): number =>
  Math.sqrt(a.data.reduce((sum, value, i) => sum + (value - b.data[i]) ** 2, 0) / a.data.length);

async function throughBytes(tensor: ReturnType<typeof round>): Promise<Floats> {
  const weight = weightOf(tensor);
  const [type, pieces] = [typeOfWeight("weight", weight), [] as Uint8Array[]];
  for await (const piece of weightToBytes(weight, type)) pieces.push(piece);
  return readFloats(weightFromBytes(type, weight.shape, async () => Buffer.concat(pieces)));
}

describe.each(TYPES)("%s", (type, bound) => {
  const weights = randomFloats([16, 512]);

  test("the search lowers the error, and the file holds just what was rounded to", async () => {
    const [plain, searched] = [false, true].map((search) => round(weights, type, search));
    expect(errorOf(dequantize(searched), weights)).toBeLessThan(Math.min(bound, errorOf(dequantize(plain), weights)));
    for (const tensor of [plain, searched]) expect(errorOf(await throughBytes(tensor), dequantize(tensor))).toBe(0);
  });

  test("zeros stay zeros, and tiny or lopsided rows stay finite and near", async () => {
    const odd = randomFloats([5, 256]);
    odd.data.fill(0, 0, 256 + 32).fill(1e-30, 512, 768);
    for (let i = 768; i < 1024; i++) odd.data[i] *= 1e-4;
    for (let i = 1024; i < 1280; i++) odd.data[i] = 3 + 0.1 * odd.data[i];
    const { data } = await throughBytes(round(odd, type, true));
    expect(data.subarray(0, 256 + 32).every((value) => value === 0)).toBe(true);
    expect(largestGap(data.subarray(512, 768), odd.data.subarray(512, 768))).toBeLessThan(1e-6);
    expect(largestGap(data.subarray(768, 1024), odd.data.subarray(768, 1024))).toBeLessThan(2e-4);
    expect(largestGap(data.subarray(1024), odd.data.subarray(1024))).toBeLessThan(0.6);
  });
});

async function typesFor(config: Record<string, unknown>, quantize: Record<string, unknown>) {
  const model = await modelOf(scratch(), { config });
  const { formats, notes } = assignEncodings(model, quantizeSchema.parse(quantize));
  const planned = withFormats(model, formats);
  const typeOf = (ending: string): string[] =>
    [...weightsOf(planned)].flatMap(([name, { encoding }]) =>
      name.endsWith(`${ending}.weight`) ? describeEncoding(encoding) : [],
    );
  return { typeOf, notes: [...notes, ...EXPORTERS.gguf.plan(planned).notes].join("\n") };
}

describe("schemes", () => {
  const WIDE = { hidden_size: 256, head_dim: 2, intermediate_size: 256, num_hidden_layers: 1 };

  test("q4_k_m gives six bits to the head, and to v_proj and down_proj in the blocks that llama.cpp does", async () => {
    const { typeOf } = await typesFor({ ...WIDE, num_hidden_layers: 8 }, { scheme: "q4_k_m" });
    const favoured = ["q6_k", "q4_k", "q4_k", "q6_k", "q4_k", "q4_k", "q6_k", "q6_k"];
    expect([typeOf("v_proj"), typeOf("down_proj")]).toEqual([favoured, favoured]);
    expect([...new Set(typeOf("up_proj")), ...typeOf("embed_tokens"), ...typeOf("lm_head")]).toEqual([
      "q4_k",
      "q4_k",
      "q6_k",
    ]);
  });

  test("a tied table has the head's type, unless one is named", async () => {
    const tied = { ...WIDE, tie_word_embeddings: true };
    expect((await typesFor(tied, { scheme: "q4_0" })).typeOf("embed_tokens")).toEqual(["q6_k"]);
    expect((await typesFor(tied, { scheme: "q4_0", head: "q5_0" })).typeOf("embed_tokens")).toEqual(["q5_0"]);
  });

  test("rows of 576 and of 100 fall back, and the plan says to what", async () => {
    const { typeOf, notes } = await typesFor({ ...WIDE, hidden_size: 576, intermediate_size: 100 }, { scheme: "q4_k" });
    expect(["up_proj", "down_proj", "lm_head"].flatMap(typeOf)).toEqual(["q5_0", "float16", "q8_0"]);
    expect(notes).toMatch(/those of 576 get q5_0/);
    expect(notes).toMatch(/those of 100 get float16/);
    expect(notes).toMatch(/7\.86 bits per weight. Of its matrices, 6 in q5_0, 2 in float16, 1 in q8_0/);
  });
});

describe("runs", () => {
  test("calibrating onto the grid beats rounding, and the file is copied unchanged or unpacked", async () => {
    const config = { ...(await prepareRun(scratch())), export: ["gguf" as const], fidelity: { max_new_tokens: 4 } };
    const data = { ...config.data, samples: 32, evaluation_samples: 8 };
    const run = (algorithm: string) => compress({ ...config, data, quantize: { scheme: "iq4_nl", algorithm } });
    const [rounded, calibrated] = [await run("rtn"), await run("gptq")].map(({ fidelity }) =>
      Number(fidelity?.gguf.overall.kl.mean),
    );
    expect(calibrated).toBeLessThan(0.8 * rounded);

    const model = join(config.output, "gguf", "model.gguf");
    const { metadata, tensorInfos } = await gguf(model, { allowLocalFile: true });
    expect(metadata["general.file_type"]).toBe(25);
    expect(new Set(tensorInfos.map(({ dtype }) => GGMLQuantizationType[dtype]))).toEqual(
      new Set(["IQ4_NL", "F32", "Q8_0"]),
    );

    const [copy, unpacked, again] = [scratch(), scratch(), scratch()];
    const from = { ...config, model, modes: [], fidelity: null };
    await compress({ ...from, output: copy });
    expect(readFileSync(join(copy, "gguf", "model.gguf")).equals(readFileSync(model))).toBe(true);
    await compress({ ...from, output: unpacked, export: ["hf"] });
    expect(largestGap(await logitsOf(join(unpacked, "hf")), await logitsOf(model))).toBeLessThan(1e-5);
    await compress({ ...from, output: again, modes: ["quantize"], quantize: { scheme: "q8_0" } });
    expect((await readGgufModel(join(again, "gguf", "model.gguf"))).history).toHaveLength(1);
  });

  test("f16 narrows the matrices of a float32 model, with no calibration", async () => {
    const config = await prepareRun(scratch());
    const { tasks } = await watchRun({ ...config, data: {}, quantize: { scheme: "f16" }, export: ["gguf"] });
    const { tensorInfos } = await gguf(join(config.output, "gguf", "model.gguf"), { allowLocalFile: true });
    for (const { shape, dtype } of tensorInfos)
      expect(GGMLQuantizationType[dtype]).toBe(shape.length > 1 ? "F16" : "F32");
    expect(tasks.join()).not.toMatch(/calibration/i);
  });

  test.each([
    { scheme: "w4a16", group_size: 64 },
    { scheme: "w8a16", group_size: "channel" },
  ])("$scheme of a 16-bit model goes out with the same values", async (quantize) => {
    const config = await prepareRun(scratch(), { config: { dtype: "bfloat16", hidden_size: 64 } });
    await compress({ ...config, quantize: { ...quantize, algorithm: "rtn" }, export: ["hf", "gguf"] });
    expect(await logitsOf(join(config.output, "gguf"))).toEqual(await logitsOf(join(config.output, "hf")));
  });

  test.each([
    [{ scheme: "w4a16" }, "gguf", /hf holds.*gguf holds.*16-bit model/],
    [{ scheme: "fp8" }, "gguf", /gguf export cannot hold/],
    [{ scheme: "mxfp4" }, "gguf", /mxfp4 inputs/],
    [{ scheme: "q8_0", kv_cache: "fp8" }, "gguf", /KV cache/],
    [{ scheme: "q4_0" }, "hf", /gguf holds/],
    [{ scheme: "q4_1" }, "onnx", /gguf holds/],
  ] as const)("%o is refused for %s, with the pairs that work", async (quantize, format, message) => {
    const error = await failureOf(compress({ ...(await prepareRun(scratch())), quantize, export: [format] }));
    expect(error).toBeInstanceOf(UnsupportedError);
    expect(error.message).toMatch(message);
  });
});
