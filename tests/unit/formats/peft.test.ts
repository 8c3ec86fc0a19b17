import { renameSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { writeBytes } from "../../../src/core/files.js";
import { safetensorsBytes } from "../../../src/formats/safetensors.js";
import { compress, load } from "../../../src/index.js";
import { type Floats, floats, sourceOf } from "../../../src/tensor/tensor.js";
import { sharedEngine } from "../../support/engine.js";
import { maxDifference } from "../../support/numbers.js";
import { logitsOf, MICRO, SOME_IDS, valuesOf } from "../../support/runs.js";
import { scratchFolders } from "../../support/scratch.js";
import { randomFloats, writeTinyModel } from "../../support/tiny.js";

const scratch = scratchFolders();
await sharedEngine();
const model = await writeTinyModel(scratch(), { config: MICRO });

const UP = "model.layers.1.mlp.up_proj";
const [a, b] = [randomFloats([2, 32], 1, 0.2), randomFloats([64, 2], 2, 0.2)];
const FACTORS = { [`${UP}.lora_A.weight`]: a, [`${UP}.lora_B.weight`]: b };

async function writeAdapter(
  config: object = {},
  tensors: Record<string, Floats> = FACTORS,
  folder = scratch(),
): Promise<string> {
  writeFileSync(
    join(folder, "adapter_config.json"),
    JSON.stringify({ peft_type: "LORA", r: 2, lora_alpha: 6, loftq_config: {}, ...config }),
  );
  const sources = Object.entries(tensors).map(
    ([name, tensor]) => [`base_model.model.${name}`, sourceOf(tensor)] as const,
  );
  await writeBytes(join(folder, "adapter_model.safetensors"), safetensorsBytes(sources));
  return folder;
}

test("a run merges the adapter, as load does, and notices when it has changed", async () => {
  const adapter = await writeAdapter();
  const config = { model, adapter, output: scratch(), modes: [], fidelity: null };
  const before = await valuesOf(model);
  for (const alpha of [6, 2]) {
    await writeAdapter({ lora_alpha: alpha }, FACTORS, adapter);
    const { path } = (await compress(config)).exports.hf;
    const after = await valuesOf(path);
    const expected = before[`${UP}.weight`].data.map((value, i) => {
      const [row, column] = [Math.floor(i / 32), i % 32];
      return value + (alpha / 2) * (b.data[2 * row] * a.data[column] + b.data[2 * row + 1] * a.data[32 + column]);
    });
    expect(maxDifference(after[`${UP}.weight`].data, expected)).toBeLessThan(1e-6);
    expect(after["lm_head.weight"]).toEqual(before["lm_head.weight"]);
    expect(maxDifference(await logitsOf(model, SOME_IDS, { adapter }), await logitsOf(path))).toBeLessThan(1e-5);
  }
});

const EMBEDDING = {
  "model.embed_tokens.lora_embedding_A": floats([2, 259]),
  "model.embed_tokens.lora_embedding_B": floats([32, 2]),
};

test.each<[RegExp, object, Record<string, Floats>?]>([
  [/peft_type IA3/, { peft_type: "IA3" }],
  [/task_type SEQ_CLS/, { task_type: "SEQ_CLS" }],
  [/init_lora_weights=pissa/, { init_lora_weights: "pissa" }],
  [/uses layer_replication/, { layer_replication: [[0, 2]] }],
  [/uses trainable_token_indices/, { trainable_token_indices: [0] }],
  [/uses use_something_new/, { use_something_new: true }],
  [/DoRA on the embedding/, { use_dora: true }, EMBEDDING],
  [/cannot read the adapter's pattern/, { rank_pattern: { "(?P<x>up)": 2 } }],
  [/not those that its adapter_config.json implies/, { use_dora: true }],
  [/not those that its adapter_config.json implies/, {}, { [`${UP}.lora_A.weight`]: a }],
  [/lora_A of .* \[2,32\], where .* \[4,32\]/, { r: 4 }],
  [/layers.7.mlp.up_proj.weight, which the model lacks/, {}, { "model.layers.7.mlp.up_proj.lora_A.weight": a }],
  [/resized from 259 to 260/, {}, { "lm_head.weight": floats([260, 32]) }],
  [/Inf or a NaN/, {}, { [`${UP}.lora_A.weight`]: floats([1, 1], Float32Array.of(Number.NaN)) }],
  [/has no tensors/, {}, {}],
])("an adapter is refused with %s", async (message, config, tensors) => {
  await expect(load(model, { adapter: await writeAdapter(config, tensors) })).rejects.toThrow(message);
});

test("a pickle, a missing folder, and a quantized or ONNX model are refused", async () => {
  const adapter = await writeAdapter();
  const quantize = { algorithm: "rtn", group_size: 32 };
  const { exports } = await compress({ model, output: scratch(), quantize, export: ["hf", "onnx"], fidelity: null });
  await expect(load(exports.hf.path, { adapter })).rejects.toThrow("which is quantized");
  await expect(load(exports.onnx.path, { adapter })).rejects.toThrow("cannot be merged into");
  await expect(load(model, { adapter: join(adapter, "none") })).rejects.toThrow("There is no");
  renameSync(join(adapter, "adapter_model.safetensors"), join(adapter, "adapter_model.bin"));
  await expect(load(model, { adapter })).rejects.toThrow("a pickle");
});
