import { readFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { tensorBytes } from "../../src/formats/gguf/container.js";
import { openGguf } from "../../src/formats/gguf/parse.js";
import { weightFromBytes } from "../../src/formats/gguf/weights.js";
import { compress, readFloats } from "../../src/index.js";
import { BLOCK_TYPES } from "../../src/tensor/ggml/types.js";
import { GGUF_CASES, modelOf } from "../support/gguf.js";
import { prepareRun } from "../support/runs.js";
import { scratchFolders } from "../support/scratch.js";
import { exportTo } from "../support/uneven.js";
import { python, smolLM2, unavailable } from "./environment.js";
import { mtcliLogits, someIds } from "./jobs.js";
import { llamaLogProbabilities, relativeError } from "./llama-cpp.js";

const scratch = scratchFolders();
process.env.XDG_CACHE_HOME = scratch();

const IDS = someIds(24);

/** llama.cpp rounds the inputs of a quantized matrix to 8 bits. */
const ROUNDING = 0.03;

/** Quantizes, has llama.cpp run the file, and gives the types of its matrices. */
async function check(config: Parameters<typeof compress>[0] & { output: string }, bound = ROUNDING): Promise<string[]> {
  await compress({ ...config, export: ["gguf"] });
  const file = join(config.output, "gguf", "model.gguf");
  expect(relativeError(await mtcliLogits(file, IDS), await llamaLogProbabilities(file, IDS), IDS.length)).toBeLessThan(
    bound,
  );
  const matrices = [...(await openGguf(file)).tensors.values()].filter(({ shape }) => shape.length > 1);
  return [...new Set(matrices.map(({ type }) => type))].sort();
}

describe("llama.cpp runs each type as mtcli does", () => {
  const config = { hidden_size: 256, intermediate_size: 512, num_hidden_layers: 1 };
  const written = Object.keys(BLOCK_TYPES).filter((type) => type !== "tq2_0" && type !== "mxfp4");

  test.each(written)("%s", async (scheme) => {
    const run = await prepareRun(scratch(), { config });
    expect(await check({ ...run, quantize: { scheme, head: scheme } })).toEqual([scheme]);
  });

  test("a mix", async () => {
    const run = await prepareRun(scratch(), { config });
    expect(await check({ ...run, quantize: { scheme: "q3_k_m" } })).toEqual(["q3_k", "q4_k", "q5_k", "q6_k"]);
  });

  test("a k-quant on rows of 576 and 100", async () => {
    const run = await prepareRun(scratch(), {
      config: { ...config, hidden_size: 576, head_dim: 64, intermediate_size: 100 },
    });
    expect(await check({ ...run, quantize: { scheme: "q4_k" } })).toEqual(["float16", "q4_k", "q5_0", "q8_0"]);
  });

  test.each(["gemma3", "phi3", "mixtral", "gpt_oss", "nemotron_h with experts"])("%s in q5_k_m", async (name) => {
    const { config: own = {} } = GGUF_CASES[name];
    // Every expert for every token: rounding the inputs would change a close choice, and with it that token's logits.
    const run = await prepareRun(scratch(), {
      config: own.num_experts_per_tok ? { ...own, num_experts_per_tok: 4 } : own,
    });
    // Squaring, as Nemotron's activation does, doubles a relative error.
    const bound = name.startsWith("nemotron") ? 2 * ROUNDING : ROUNDING;
    expect(await check({ ...run, quantize: { scheme: "q5_k_m", algorithm: "rtn" } }, bound)).toContain("q5_1");
  });

  test("mxfp4a16", async () => {
    expect(await check({ ...(await prepareRun(scratch())), quantize: { scheme: "mxfp4a16" } })).toContain("mxfp4");
  });

  test("w4a16 of a float16 model", async () => {
    const run = await prepareRun(scratch(), { config: { ...config, dtype: "float16" } });
    expect(await check({ ...run, quantize: { scheme: "w4a16" } })).toEqual(["float16", "q4_0"]);
  });

  test.each(["FFN [256, 128, 64] with KV heads [2, 1, none]", "attention with no FFN", "linear attention"])(
    "an uneven model in q5_0: %s",
    async (name) => {
      const model = await exportTo(scratch(), "hf", await modelOf(scratch(), GGUF_CASES[name]));
      expect(await check({ ...(await prepareRun(scratch())), model, quantize: { scheme: "q5_0" } })).toContain("q5_0");
    },
  );
});

describe.skipIf(unavailable)("files of other makers", () => {
  const folder = scratch();
  let file: string;
  beforeAll(async () => {
    file = await python("gguf_values.py", folder, ...Object.keys(BLOCK_TYPES));
  });

  test("random blocks of every type have the values that llama.cpp's gguf package gives them", async () => {
    const { tensors } = await openGguf(join(folder, "blocks.gguf"));
    expect([...tensors.keys()]).toEqual(Object.keys(BLOCK_TYPES));
    for (const [name, tensor] of tensors) {
      const { data } = await readFloats(
        weightFromBytes(tensor.type, tensor.shape, () => tensor.read(0, tensorBytes(tensor))),
      );
      const expected = new Float32Array(Uint8Array.from(readFileSync(join(folder, `${name}.bin`))).buffer);
      expect([name, data.length, data.filter((value, i) => value !== expected[i]).length]).toEqual([name, 8 * 512, 0]);
    }
  });

  test("SmolLM2 in Q4_1 has the logits of the folder that Python made from it", async () => {
    const [own, theirs] = [await mtcliLogits(file, IDS), await mtcliLogits(smolLM2, IDS)];
    // The folder's weights were rounded to bfloat16.
    expect(relativeError(theirs, own, IDS.length)).toBeLessThan(0.03);
  });
});
