import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { EXPORTERS } from "../../../src/formats/exporters.js";
import { configOf } from "../../../src/formats/hf/config.js";
import { readHfModel } from "../../../src/formats/hf/read.js";
import { arrange } from "../../../src/formats/layout.js";
import { compress, inspect, load, UnsupportedError } from "../../../src/index.js";
import { type LanguageModel, layerPrefix } from "../../../src/model/language-model.js";
import { sizeOf, weightsOf, withWeights } from "../../../src/model/model.js";
import { makeSubBlock } from "../../../src/model/sub-block.js";
import { placeholder, readFloats } from "../../../src/model/weight.js";
import { scratchFolders } from "../../support/scratch.js";
import { writeTinyModel } from "../../support/tiny.js";
import { exportTo, type LayerSizes, largestGap, logitsInMemory, resized, TAPERED } from "../../support/uneven.js";

const scratch = scratchFolders();
const IDS = Array.from({ length: 24 }, (_, i) => 3 + ((i * 37) % 256));
const STOCK = { stockArchitecture: true };

const tiny = async (config = {}) => readHfModel(await writeTinyModel(scratch(), { config }));
const specsOf = ({ blocks }: LanguageModel) => blocks.map(({ parts }) => parts.map(({ spec }) => spec));
const even = (heads: [number, number], width = 64): LayerSizes[] => [0, 1].map(() => ({ heads, width }));

function withoutValues(model: LanguageModel): LanguageModel {
  const entries = [...weightsOf(model)].map(
    ([name, { shape, encoding }]) => [name, placeholder(shape, encoding)] as const,
  );
  return withWeights(model, new Map(entries));
}

async function quantized(model: LanguageModel, settings: object): Promise<LanguageModel> {
  const [source, output] = [await exportTo(scratch(), "hf", model), scratch()];
  await compress({ model: source, output, quantize: { algorithm: "rtn", ...settings }, fidelity: null });
  return readHfModel(join(output, "hf"));
}

describe("the config follows the blocks", () => {
  test("with fewer layers, fewer heads and a smaller hidden size", async () => {
    const model = resized(await tiny({ layer_types: ["full_attention", "full_attention"] }), [even([2, 1], 96)[0]], 48);
    const config = configOf(model);
    expect(config).toMatchObject({
      num_hidden_layers: 1,
      hidden_size: 48,
      num_attention_heads: 2,
      num_key_value_heads: 1,
      head_dim: 32,
      intermediate_size: 96,
    });
    expect(Object.keys(config)).not.toContain("layer_types");
    expect(EXPORTERS.hf.plan(model)).toMatchObject({ layout: "stock", notes: [expect.stringMatching(/stock llama/)] });
  });

  test("a model that kept its shapes needs no note", async () => {
    expect(EXPORTERS.hf.plan(await tiny(), STOCK)).toMatchObject({ layout: "stock", notes: [] });
  });

  test("sliding layers are counted anew after some were dropped", async () => {
    const windows = { use_sliding_window: true, sliding_window: 8, max_window_layers: 2 };
    const original = await tiny({ model_type: "qwen2", num_hidden_layers: 4, ...windows });
    const keep = (...layers: number[]) => configOf({ ...original, blocks: layers.map((i) => original.blocks[i]) });
    expect(keep(0, 3)).toMatchObject({ max_window_layers: 1, layer_types: ["full_attention", "sliding_attention"] });
    expect(keep(0, 1)).toMatchObject({ use_sliding_window: false, layer_types: ["full_attention", "full_attention"] });
  });

  test("layers are saved under their new numbers", async () => {
    const original = await tiny({ num_hidden_layers: 3 });
    const saved = await readHfModel(await exportTo(scratch(), "hf", { ...original, blocks: original.blocks.slice(2) }));
    const values = (model: LanguageModel, layer: number) =>
      readFloats(weightsOf(model).get(`${layerPrefix(layer)}mlp.up_proj.weight`) ?? model.embedding);
    expect(await values(saved, 0)).toEqual(await values(original, 2));
  });

  test("a model that became even again loses block_configs and the loader", async () => {
    const uneven = await readHfModel(await exportTo(scratch(), "hf", resized(await tiny(), TAPERED)));
    const folder = await exportTo(scratch(), "hf", { ...uneven, blocks: [uneven.blocks[1]] });
    const config = JSON.parse(readFileSync(join(folder, "config.json"), "utf8"));
    expect(config).toMatchObject({ architectures: ["LlamaForCausalLM"], hidden_act: "silu", intermediate_size: 128 });
    expect([config.block_configs, config.auto_map]).toEqual([undefined, undefined]);
    expect(existsSync(join(folder, "modeling_uneven.py"))).toBe(false);
  });

  test.each([
    ["llama", "block_configs"],
    ["mistral", "stock"],
    ["qwen2", "stock"],
    ["qwen3", "stock"],
  ])("6 heads on a hidden size of 128 in a %s: %s", async (model_type, layout) => {
    expect(EXPORTERS.hf.plan(resized(await tiny({ model_type }), even([6, 3]))).layout).toBe(layout);
  });

  test("what no config can say is refused by name", async () => {
    const model = await tiny();
    const [attention, ffn] = model.blocks[1].parts;
    const biased = makeSubBlock({ ...ffn.spec, bias: true }, (_, shape) =>
      placeholder(shape, model.embedding.encoding),
    );
    const blocks = model.blocks.with(1, { prefix: layerPrefix(1), parts: [attention, biased] });
    expect(() => EXPORTERS.hf.plan({ ...model, blocks })).toThrow(/the ffn of layer 1 its bias/);
    expect(() => EXPORTERS.onnx.plan({ ...model, blocks: [] })).toThrow(/no layers/);
  });
});

describe.each(["hf", "onnx"] as const)("an uneven model as %s", (format) => {
  test.each([
    ["block_configs", {}],
    ["padded", STOCK],
  ])("%s: is planned with no values, and read back", async (layout, options) => {
    const model = resized(await tiny(), TAPERED);
    const plan = EXPORTERS[format].plan(withoutValues(model), options);
    expect(plan).toMatchObject({ layout, notes: [expect.stringContaining(layout)] });

    const folder = scratch();
    let written = 0;
    await EXPORTERS[format].write(model, folder, (bytes) => (written += bytes), options);
    expect(written).toBe(plan.bytes);
    expect((await inspect(folder)).parameters).toBe(sizeOf(arrange(model, options).model).parameters);
    const loaded = await load(folder);
    expect(largestGap((await loaded.logits(IDS)).data, await logitsInMemory(model, IDS))).toBeLessThan(1e-4);
    await loaded.close();
  });
});

describe("the loader", () => {
  test("is not opened by mtcli, and an export carries a fresh one", async () => {
    const model = resized(await tiny(), TAPERED);
    const folder = await exportTo(scratch(), "hf", model);
    const genuine = readFileSync(join(folder, "modeling_uneven.py"), "utf8");
    writeFileSync(join(folder, "modeling_uneven.py"), "raise SystemExit");
    const back = await readHfModel(folder);
    expect(specsOf(back)).toEqual(specsOf(model));
    expect(readFileSync(join(await exportTo(scratch(), "hf", back), "modeling_uneven.py"), "utf8")).toBe(genuine);
  });

  test("of someone else is refused", async () => {
    const folder = await exportTo(scratch(), "hf", resized(await tiny(), TAPERED));
    const config = JSON.parse(readFileSync(join(folder, "config.json"), "utf8"));
    config.auto_map.AutoModelForCausalLM = "other.LanguageModel";
    writeFileSync(join(folder, "config.json"), JSON.stringify(config));
    await expect(readHfModel(folder)).rejects.toThrow(UnsupportedError);
  });
});

describe("padding", () => {
  const layers = (...heads: [number, number][]): LayerSizes[] => heads.map((own) => ({ heads: own, width: 64 }));

  test.each<[string, LayerSizes[], number[]]>([
    ["groups that are too small", layers([4, 2], [2, 2]), [4, 2]],
    ["a large group, over copies of its KV head", layers([4, 4], [4, 1]), [4, 4]],
    ["a group that does not split evenly", layers([8, 4], [3, 1]), [8, 4]],
    ["a head count that a Llama may not have", layers([6, 3], [6, 3]), [8, 4]],
    ["a first layer with no attention, and an empty one", [{ width: 40 }, {}, { heads: [2, 1] }], [2, 1]],
    ["no attention at all", [{ width: 40 }, { width: 24 }], [1, 1]],
    ["no FFN at all", [{ heads: [4, 2] }], [4, 2]],
  ])("keeps the logits with %s", async (_, sizes, heads) => {
    const model = resized(await tiny({ attention_bias: true, mlp_bias: true, dtype: "bfloat16" }), sizes);
    const padded = await readHfModel(await exportTo(scratch(), "hf", model, STOCK));
    const { config } = padded.origin;
    expect([config.num_attention_heads, config.num_key_value_heads, config.block_configs]).toEqual([
      ...heads,
      undefined,
    ]);
    expect(largestGap(await logitsInMemory(padded, IDS), await logitsInMemory(model, IDS))).toBeLessThan(1e-5);
  });

  test.each<[string, LayerSizes[], object]>([
    ["groups of 64", TAPERED, { group_size: 64 }],
    ["zero points", layers([4, 2], [2, 2], [3, 1]), { group_size: 32, symmetric: false }],
    ["groups that span two heads", layers([4, 2], [2, 2]), { group_size: 64, symmetric: false, scheme: "w8a16" }],
    [
      "one scale per channel",
      [{ heads: [3, 1], width: 100 }, { width: 172 }],
      { group_size: "channel", symmetric: false },
    ],
    ["groups in one layer only", [{ heads: [2, 1], width: 100 }, { width: 64 }], {}],
  ])("keeps quantized weights with %s", async (_, sizes, settings) => {
    const model = await quantized(resized(await tiny(), sizes), settings);
    const padded = await readHfModel(await exportTo(scratch(), "hf", model, STOCK));
    const unquantized = [...weightsOf(padded)].filter(
      ([name, { encoding }]) => /_proj/.test(name) && encoding.kind !== "int",
    );
    expect(unquantized).toEqual([]);
    expect(largestGap(await logitsInMemory(padded, IDS), await logitsInMemory(model, IDS))).toBeLessThan(1e-5);
  });

  test("a range of rows equals those rows of the whole", async () => {
    const { model } = arrange(resized(await tiny(), layers([4, 4], [2, 1])), STOCK);
    const weight = model.blocks[1].parts[0].weights["self_attn.k_proj.weight"];
    const whole = (await readFloats(weight)).data;
    for (const [start, end] of [
      [20, 50],
      [50, 100],
      [100, 128],
    ]) {
      expect((await readFloats(weight, [start, end])).data).toEqual(whole.subarray(128 * start, 128 * end));
    }
  });

  test("is refused by name where no head count keeps the groups", async () => {
    const model = await quantized(resized(await tiny(), even([3, 1])), { overrides: { o_proj: { group_size: 96 } } });
    expect(() => EXPORTERS.hf.plan(model, STOCK)).toThrow(/model\.layers\.0\.self_attn\.o_proj \(groups of 96\)/);
  });

  test("is refused where no head count divides the hidden size", async () => {
    const model = resized(await tiny(), even([4, 2]), 106);
    expect(() => EXPORTERS.hf.plan(model, STOCK)).toThrow(/hidden size that is a multiple of 4/);
    expect(EXPORTERS.hf.plan(model).layout).toBe("block_configs");
  });
});
