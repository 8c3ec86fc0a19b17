import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { EXPORTERS } from "../../../src/formats/exporters.js";
import { readHfModel } from "../../../src/formats/hf/read.js";
import { openShards } from "../../../src/formats/hf/shards.js";
import { inspect, readFloats, UnsupportedError, weightsOf } from "../../../src/index.js";
import { ModelRunner } from "../../../src/runtime/model-runner.js";
import { sharedEngine } from "../../support/engine.js";
import {
  FAMILY_CONFIGS,
  FAMILY_NAMES,
  type FamilyName,
  LONG_ROPE,
  packExperts,
  writeFamily,
} from "../../support/families.js";
import { digestsOf, failureOf, logitsOf, readJson, SOME_IDS } from "../../support/runs.js";
import { scratchFolders } from "../../support/scratch.js";
import { exportTo, largestGap } from "../../support/uneven.js";

const scratch = scratchFolders();
const engine = await sharedEngine();
const VOCABULARY = 259;
const rowOf = (logits: Float32Array, row: number) => logits.subarray(row * VOCABULARY, (row + 1) * VOCABULARY);
const open = async (name: FamilyName, config = {}) => readHfModel(await writeFamily(scratch(), name, { config }));

describe.each(FAMILY_NAMES)("%s", (name) => {
  it("decodes two prompts of different lengths as it scores them", async () => {
    const model = await open(name);
    const whole = await logitsOf(model.origin.folder);
    const decoding = new ModelRunner(model, engine, 1e9).decode(2);
    await decoding.feed([SOME_IDS.slice(0, 2), SOME_IDS.slice(0, 5)]);
    await decoding.feed([SOME_IDS.slice(2, 4), SOME_IDS.slice(5, 11)]);
    const { data } = await decoding.feed([[SOME_IDS[4]], [SOME_IDS[11]]]);
    expect(largestGap(rowOf(data, 0), rowOf(whole, 4))).toBeLessThan(1e-4);
    expect(largestGap(rowOf(data, 1), rowOf(whole, 11))).toBeLessThan(1e-4);
  });

  it("is written with the tensors that it came with", async () => {
    const model = await open(name);
    const folder = await exportTo(scratch(), "hf", model);
    expect(digestsOf(folder)["model.safetensors"]).toBe(digestsOf(model.origin.folder)["model.safetensors"]);
    const specs = ({ blocks }: typeof model) => blocks.map(({ parts }) => parts.map(({ spec }) => spec));
    expect(specs(await readHfModel(folder))).toEqual(specs(model));
  });
});

describe("the onnx export", () => {
  it.each(["gemma3", "qwen3_moe", "gpt_oss"] as const)("of %s gives the same logits", async (name) => {
    const model = await open(name);
    const folder = await exportTo(scratch(), "onnx", model);
    expect(largestGap(await logitsOf(folder), await logitsOf(model.origin.folder))).toBeLessThan(1e-4);
  });

  it.each([
    ["nemotron_h", {}, /Mamba layers\. Use export=\[hf\]/],
    ["phi3", LONG_ROPE, /longrope.* past 64 tokens\. Use export=\[hf\]/],
  ] as const)("refuses what it lacks of %s", async (name, config, message) => {
    const model = await open(name, config);
    expect(() => EXPORTERS.onnx.plan(model)).toThrow(message);
  });
});

it("forks a recurrent state, and forgets all of it to rewind", async () => {
  const model = await open("nemotron_h");
  const whole = await logitsOf(model.origin.folder);
  const decoding = new ModelRunner(model, engine, 1e9).decode(1);
  await decoding.feed([SOME_IDS.slice(0, 5)]);
  const fork = decoding.fork();
  await decoding.feed([[9, 9, 9]]);
  expect(fork.rewind(5)).toBe(5);
  expect(largestGap((await fork.feed([[SOME_IDS[5]]])).data, rowOf(whole, 5))).toBeLessThan(1e-4);
  expect(decoding.rewind(5)).toBe(0);
  expect(largestGap((await decoding.feed([SOME_IDS.slice(0, 3)])).data, rowOf(whole, 2))).toBeLessThan(1e-4);
});

describe("NVIDIA's block_configs", () => {
  it("give each layer its sizes", async () => {
    const { attention, ffn } = await inspect(await writeFamily(scratch(), "deci"));
    expect(attention.map(({ description }) => description)).toEqual([
      "4 heads of 16, 1 KV heads",
      "none",
      "4 heads of 16, 4 KV heads",
    ]);
    expect(ffn.map(({ description }) => description)).toEqual(["512 wide", "linear", "256 wide"]);
  });

  it("keep their class and their code while the shapes stay, and are a Llama otherwise", async () => {
    const source = await writeFamily(scratch(), "deci");
    const files = ["configuration_decilm.py", "modeling_decilm.py", "block_config.py"];
    for (const file of files) writeFileSync(join(source, file), `# ${file}`);
    const model = await readHfModel(source);
    const same = await exportTo(scratch(), "hf", model);
    expect(readJson(same, "config.json")).toEqual(readJson(source, "config.json"));
    for (const file of files) expect(readFileSync(join(same, file), "utf8")).toBe(`# ${file}`);

    const shorter = await exportTo(scratch(), "hf", { ...model, blocks: model.blocks.slice(1) });
    expect(readJson(shorter, "config.json")).toMatchObject({
      model_type: "llama",
      architectures: ["UnevenLlamaForCausalLM"],
    });
    expect(existsSync(join(shorter, files[0]))).toBe(false);
  });
});

it("reads gpt-oss's MXFP4 experts, and writes them as they were", async () => {
  const source = await packExperts(await writeFamily(scratch(), "gpt_oss"));
  const model = await readHfModel(source);
  const tensors = await openShards(source);
  const [blocks, scales] = await Promise.all(
    ["blocks", "scales"].map(
      async (kind) =>
        (await tensors.get(`model.layers.1.mlp.experts.gate_up_proj_${kind}`)?.read([2, 3]))?.data as Uint8Array,
    ),
  );
  // Row 5 of the expert's up_proj is row 11 of the pair.
  const expected = Array.from({ length: 64 }, (_, column) => {
    const place = 11 * 64 + column;
    const bits = (blocks[place >> 1] >> (4 * (place % 2))) & 15;
    return (bits & 8 ? -1 : 1) * [0, 0.5, 1, 1.5, 2, 3, 4, 6][bits & 7] * 2 ** (scales[place >> 5] - 127);
  });
  const weight = weightsOf(model).get("model.layers.1.mlp.experts.2.up_proj.weight");
  expect([...(weight ? (await readFloats(weight, [5, 6])).data : [])]).toEqual(expected);

  const folder = await exportTo(scratch(), "hf", model);
  const written = await openShards(folder);
  expect([...written.keys()].sort()).toEqual([...tensors.keys()].sort());
  for (const [name, tensor] of tensors)
    expect(
      Buffer.from((await written.get(name)?.read())?.data.buffer ?? []).equals(
        Buffer.from((await tensor.read()).data.buffer),
      ),
      name,
    ).toBe(true);
  expect(readJson(folder, "config.json").quantization_config.quant_method).toBe("mxfp4");
});

it.each<[FamilyName, object, string]>([
  ["gemma3", { final_logit_softcapping: 30 }, "final_logit_softcapping"],
  ["gemma3", { hidden_activation: "gelu" }, "hidden_activation"],
  ["phi3", { auto_map: { AutoModelForCausalLM: "modeling.Other" } }, "auto_map.AutoModelForCausalLM"],
  ["mixtral", { rope_scaling: LONG_ROPE.rope_scaling }, "rope_scaling.type"],
  ["gpt_oss", { swiglu_limit: 5 }, "swiglu_limit"],
  ["nemotron_h", { hybrid_override_pattern: "MX" }, "hybrid_override_pattern"],
  ["nemotron_h", { time_step_limit: [0, 1] }, "time_step_limit"],
  ["nemotron_moe", { moe_latent_size: 32 }, "moe_latent_size"],
  ["nemotron_moe", { n_group: 2 }, "n_group"],
  [
    "deci",
    { block_configs: FAMILY_CONFIGS.deci.block_configs.with(0, { attention: { window_length: 8 }, ffn: {} } as never) },
    "window_length",
  ],
])("refuses %s with %j by name", async (name, config, key) => {
  const error = await failureOf(open(name, config));
  expect(error).toBeInstanceOf(UnsupportedError);
  expect(error.message).toContain(`${key} = `);
});
