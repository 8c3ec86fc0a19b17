import { writeFileSync } from "node:fs";
import { basename, join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { openShards } from "../../src/formats/hf/shards.js";
import { findModelFile } from "../../src/formats/onnx/folder.js";
import { compress, inspect } from "../../src/index.js";
import { bytesOf, type Floats } from "../../src/tensor/tensor.js";
import { readJson } from "../support/runs.js";
import { scratchFolders } from "../support/scratch.js";
import { writeText, writeTinyModel } from "../support/tiny.js";
import { favourLetters, largestGap } from "../support/uneven.js";
import { unavailable } from "./environment.js";
import { mtcliTexts, transformersJsTexts } from "./generation.js";
import { type Job, mtcliLogits, type Outcome, runJobs, SEQUENCES, someIds, typicalGap } from "./jobs.js";

const scratch = scratchFolders();
const IDS = someIds(12);
const TIED = { tie_word_embeddings: true };

type Case = { quantize: Record<string, unknown>; config?: Record<string, unknown> };

const plain = (schemes: string[]): Record<string, Case> =>
  Object.fromEntries(schemes.map((scheme) => [scheme, { quantize: { scheme } }]));

const HF: Record<string, Case> = {
  ...plain([
    "w2a16",
    "w3a16",
    "w4a8",
    "w8a8",
    "fp8",
    "fp8_dynamic",
    "fp8_block",
    "nvfp4",
    "nvfp4a16",
    "mxfp4",
    "mxfp4a16",
  ]),
  "w3a16, asymmetric": { quantize: { scheme: "w3a16", symmetric: false } },
  "w8a8, asymmetric": { quantize: { scheme: "w8a8", symmetric: false } },
  "an fp8 cache": { quantize: { scheme: "fp8", kv_cache: "fp8" } },
  "an int8 cache": { quantize: { kv_cache: "int8" } },
  "a cache alone": { quantize: { scheme: "bf16", kv_cache: "fp8" }, config: { dtype: "bfloat16" } },
  "nvfp4 beside fp8": { quantize: { scheme: "nvfp4", overrides: { self_attn: "fp8" }, head: "w8a16" } },
  "phi3, whose layers are fused": {
    quantize: { scheme: "nvfp4", kv_cache: "fp8" },
    config: { model_type: "phi3", pad_token_id: 0 },
  },
  "gemma3, tied and quantized": {
    quantize: { embedding: "w8a16" },
    config: { ...TIED, model_type: "gemma3_text", head_dim: 32, pad_token_id: 0 },
  },
  "tied, both quantized": { quantize: { embedding: true }, config: TIED },
  "tied, the embedding quantized": { quantize: { embedding: "w8a16", head: false }, config: TIED },
  "tied, the head in fp8": { quantize: { head: "fp8_dynamic", embedding: false }, config: TIED },
};

const ONNX: Record<string, Case & { file: string; gap: number }> = {
  q4f16: { quantize: { scheme: "q4f16" }, config: TIED, file: "model_q4f16.onnx", gap: 0.03 },
  "q4f16, a tied table of 4 bits": {
    quantize: { scheme: "q4f16", embedding: true },
    config: TIED,
    file: "model_q4f16.onnx",
    gap: 0.03,
  },
  q8: { quantize: { scheme: "q8" }, config: TIED, file: "model_quantized.onnx", gap: 1e-4 },
  w2a16: { quantize: { scheme: "w2a16" }, file: "model_q4.onnx", gap: 1e-4 },
  "an asymmetric embedding of width 72": {
    quantize: { embedding: true, symmetric: false },
    config: { hidden_size: 72, head_dim: 24 },
    file: "model_q4.onnx",
    gap: 1e-4,
  },
};

const PEER_SCHEMES = ["W8A8", "W4A8", "FP8", "FP8_DYNAMIC", "FP8_BLOCK", "NVFP4A16", "MXFP4"];

/** mtcli's settings, and Model Optimizer's recipe for the same. */
const MODELOPT: Record<string, Case & { recipe: string }> = {
  fp8: { quantize: { scheme: "fp8", kv_cache: "fp8" }, recipe: "FP8_DEFAULT_CFG" },
  fp8_dynamic: { quantize: { scheme: "fp8_dynamic" }, recipe: "FP8_PER_CHANNEL_PER_TOKEN_CFG" },
  nvfp4: { quantize: { scheme: "nvfp4", scale_search: false }, recipe: "NVFP4_DEFAULT_CFG" },
  awq: { quantize: { scheme: "w4a16" }, recipe: "INT4_AWQ_CFG" },
};

const CALIBRATION = "the quick brown fox jumps over a lazy dog";

function edit(tensors: Record<string, Floats>): void {
  favourLetters(tensors["lm_head.weight"] ?? tensors["model.embed_tokens.weight"]);
  for (const [name, { shape, data }] of Object.entries(tensors)) {
    // Model Optimizer leaves it to the server to give fused FP8 layers one scale. With equal peaks they have one anyway.
    if (name.endsWith("_proj.weight")) data[data.length - 1] = 0.7;
    if (name.endsWith("down_proj.weight")) data.fill(0, 0, shape[1] + 32).fill(1e-30, 2 * shape[1], 3 * shape[1]);
  }
}

async function exported({ quantize, config }: Case, format: string, text = writeText(join(scratch(), "text.txt"))) {
  const model = await writeTinyModel(scratch(), { config, edit });
  const { exports } = await compress({
    model,
    output: scratch(),
    quantize: { algorithm: "rtn", scale_search: true, ...quantize },
    data: { calibration: text, samples: 2, seq_len: 64 },
    export: [format as "hf"],
    fidelity: null,
  });
  return { model, path: exports[format].path };
}

/** @param signBits of each value in a byte, the lowest first */
function withoutNegativeZeros(bytes: Uint8Array, signBits: number[]): Uint8Array {
  const masks = signBits.length === 1 ? [0xff] : [0x0f, 0xf0];
  return bytes.map((byte) =>
    signBits.reduce((rest, sign, i) => ((rest & masks[i]) === sign ? rest ^ sign : rest), byte),
  );
}

describe.skipIf(unavailable)("schemes", () => {
  const paths: Record<string, string> = {};
  let outcome: (name: string) => Outcome & { headers: Record<string, string> };

  beforeAll(async () => {
    const jobs: Record<string, Job> = {};
    for (const [name, given] of Object.entries(HF)) {
      paths[name] = (await exported(given, "hf")).path;
      jobs[name] = { do: "run_quantized", folder: paths[name], sequences: SEQUENCES };
    }
    for (const [name, given] of Object.entries(ONNX)) {
      // The same codes with float32 arithmetic.
      const quantize = {
        ...given.quantize,
        scheme: String(given.quantize.scheme ?? "w4a16").replace("q4f16", "w4a16"),
      };
      const config = { ...given.config, ...(name.startsWith("q4f16") && { dtype: "float16" }) };
      paths[`onnx ${name}`] = (await exported({ ...given, config }, "onnx")).path;
      paths[`twin ${name}`] = (await exported({ quantize, config }, "hf")).path;
      jobs[`onnx ${name}`] = { do: "run_onnx", file: await findModelFile(paths[`onnx ${name}`]), ids: IDS };
    }
    const original = await writeTinyModel(scratch());
    for (const scheme of PEER_SCHEMES) {
      paths[scheme] = scratch();
      const cache = scheme === "FP8" ? { num_bits: 8, type: "float", strategy: "tensor" } : undefined;
      jobs[`make ${scheme}`] = {
        do: "by_llm_compressor",
        folder: original,
        output: paths[scheme],
        scheme,
        ids: IDS,
        cache,
      };
      jobs[scheme] = { do: "run_quantized", folder: paths[scheme], sequences: SEQUENCES };
    }
    const text = join(scratch(), "text.txt");
    writeFileSync(text, CALIBRATION);
    for (const [name, given] of Object.entries(MODELOPT)) {
      const { model, path } = await exported(
        { quantize: { ...given.quantize, scale_search: false } },
        "modelopt",
        text,
      );
      [paths[`ours ${name}`], paths[`theirs ${name}`]] = [path, scratch()];
      const settings = { recipe: given.recipe, cache: Boolean(given.quantize.kv_cache), text: CALIBRATION };
      jobs[`make ${name}`] = { do: "by_modelopt", folder: model, output: paths[`theirs ${name}`], ...settings };
      for (const side of ["ours", "theirs"])
        jobs[`${side} ${name}`] = { do: "tensor_headers", folder: paths[`${side} ${name}`] };
      if (name === "awq") jobs.repack = { do: "repack_int4", folder: path, weights: join(model, "model.safetensors") };
    }
    outcome = await runJobs(scratch(), jobs, "schemes.py");
  });

  test.each(Object.keys(HF))("transformers loads %s, and gives mtcli's logits", async (name) => {
    // compressed-tensors makes a parameter of this constant, and transformers then sets it anew.
    expect(outcome(name).problems).toEqual(
      name.startsWith("gemma3") ? ["missing_keys: model.embed_tokens.embed_scale"] : [],
    );
    expect(await typicalGap(paths[name], outcome(name).logits)).toBeLessThan(1e-4);
  });

  test.each(PEER_SCHEMES)("mtcli reads llm-compressor's %s", async (scheme) => {
    outcome(`make ${scheme}`);
    expect(Object.keys((await inspect(paths[scheme])).encodings).join()).toMatch(/inputs|nvfp4/);
    // compressed-tensors unpacks NVFP4 to bfloat16, which only mtcli's own scales pass through unchanged.
    const gap = scheme === "NVFP4A16" ? 0.03 : 1e-4;
    expect(await typicalGap(paths[scheme], outcome(scheme).logits)).toBeLessThan(gap);
  });

  test.each(Object.entries(ONNX))("ONNX Runtime and transformers.js run %s", async (name, { file, gap }) => {
    const [onnx, twin] = [paths[`onnx ${name}`], paths[`twin ${name}`]];
    expect(basename((await findModelFile(onnx)) ?? "")).toBe(file);
    const expected = await mtcliLogits(twin, IDS);
    expect(largestGap(outcome(`onnx ${name}`).logits, expected)).toBeLessThan(gap);
    expect(largestGap(await mtcliLogits(onnx, IDS, "wasm"), expected)).toBeLessThan(gap);
    const prompts = ["Hi", "Once upon a time"];
    expect(await transformersJsTexts(onnx, [prompts], 6)).toEqual([await mtcliTexts(twin, prompts, 6)]);
  });

  describe.each(Object.keys(MODELOPT))("Model Optimizer's layout of %s", (name) => {
    const both = <T>(read: (folder: string) => T): T[] => [paths[`ours ${name}`], paths[`theirs ${name}`]].map(read);

    test("has the same tensors, types, shapes and settings", () => {
      outcome(`make ${name}`);
      expect(outcome(`ours ${name}`).headers).toEqual(outcome(`theirs ${name}`).headers);
      const [ours, theirs] = both((folder) => readJson(folder, "hf_quant_config.json").quantization);
      expect(ours).toEqual(theirs);
      const [section, expected] = both((folder) => ({
        ...readJson(folder, "config.json").quantization_config,
        producer: null,
      }));
      expect(section).toMatchObject(expected);
    });

    test("has the same values", async () => {
      // mtcli's signed int4 scales are its own, so there the packing is compared.
      if (name === "awq") return expect(outcome("repack").files).toHaveLength(14);
      const [ours, theirs] = await Promise.all(both(openShards));
      for (const [key, tensor] of theirs) {
        const [a, b] = [await ours.get(key)?.read(), await tensor.read()];
        if (a?.dtype === "float32" && b.dtype === "float32") {
          const worst = Math.max(
            ...Array.from(a.data.subarray(0, 999), (value, i) => Math.abs(value / b.data[i] - 1) || 0),
          );
          // mtcli calibrates on a stream that is rounded already, so of those scales only the convention is compared.
          expect.soft(worst, key).toBeLessThan(/(input|k|v)_scale$/.test(key) ? 0.5 : 1e-6);
        } else {
          const signBits = tensor.e4m3 ? [0x80] : [0x08, 0x80];
          const [x, y] = [a, b].map((each) => withoutNegativeZeros(bytesOf(each ?? expect.unreachable()), signBits));
          expect.soft(x.filter((byte, i) => byte !== y[i]).length / y.length, key).toBeLessThan(1e-3);
        }
      }
    });
  });
});
