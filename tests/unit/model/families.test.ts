import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { readHfConfig, readHfModel } from "../../../src/formats/hf/read.js";
import { inspect, UnsupportedError } from "../../../src/index.js";
import type { AttentionSpec } from "../../../src/model/sub-block.js";
import type { Floats } from "../../../src/tensor/tensor.js";
import { failureOf, MICRO } from "../../support/runs.js";
import { scratchFolders } from "../../support/scratch.js";
import { randomFloats, TINY_CONFIG, writeTinyModel } from "../../support/tiny.js";

const scratch = scratchFolders();

function folderWith(config: object, file = "config.json"): string {
  const folder = scratch();
  writeFileSync(join(folder, file), JSON.stringify(config));
  return folder;
}

async function attentionOf(config: object): Promise<AttentionSpec[]> {
  const { architecture } = await readHfConfig(folderWith({ ...TINY_CONFIG, head_dim: 4, ...config }));
  return architecture.layers.flat().filter((spec) => spec.kind === "attention");
}

describe("the spellings of transformers 4 and 5", () => {
  const llama3 = { factor: 8, low_freq_factor: 1, high_freq_factor: 4, original_max_position_embeddings: 16 };
  const yarn = { factor: 4, original_max_position_embeddings: 256 };
  const kept = (16 / (2 * Math.PI) - 1) / 3;

  // With a head of 4 and a theta of 100, the plain frequencies are 1 and 0.1.
  test.each([
    ["default", {}, [1, 0.1], 1],
    ["linear", { factor: 4 }, [0.25, 0.025], 1],
    ["llama3", llama3, [kept + (1 - kept) / 8, 0.1 / 8], 1],
    ["yarn", yarn, [1, 0.1 * (0.5 + 0.5 / 4)], 1 + 0.1 * Math.log(4)],
  ])("give the same %s RoPE", async (type, parameters, frequencies, scale) => {
    for (const spelling of [
      { rope_theta: 100, rope_scaling: { type, ...parameters } },
      { rope_theta: 100, rope_scaling: { rope_type: type, ...parameters } },
      { rope_scaling: null, rope_parameters: { rope_type: type, rope_theta: 100, ...parameters } },
    ]) {
      expect((await attentionOf(spelling))[0].rope).toEqual({
        frequencies: frequencies.map((value) => expect.closeTo(value, 6)),
        scale: expect.closeTo(scale, 6),
      });
    }
  });

  test.each([
    [{ use_sliding_window: true, max_window_layers: 1 }, [undefined, 8]],
    [{ use_sliding_window: true, layer_types: ["sliding_attention", "full_attention"] }, [8, undefined]],
    [{ use_sliding_window: false, max_window_layers: 1 }, [undefined, undefined]],
  ])("give the windows of %j", async (config, windows) => {
    const layers = await attentionOf({ model_type: "qwen2", sliding_window: 8, ...config });
    expect(layers.map(({ window }) => window)).toEqual(windows);
  });

  test.each(["torch_dtype", "dtype"])("give the type by %s", async (key) => {
    const { encodings } = await inspect(folderWith({ ...TINY_CONFIG, dtype: undefined, [key]: "bfloat16" }));
    expect(Object.keys(encodings)).toEqual(["bfloat16"]);
  });
});

describe("what is refused by name", () => {
  test.each([
    [{ model_type: "gpt2" }, /model_type = "gpt2".*llama, mistral, qwen2, qwen3/],
    [{ architectures: ["LlamaForSequenceClassification"] }, /LlamaForSequenceClassification/],
    [{ rope_scaling: { rope_type: "longrope" } }, /rope_scaling\.rope_type = "longrope"/],
    [{ rope_scaling: { type: "dynamic", factor: 2 } }, /rope_scaling\.type = "dynamic"/],
    [{ rope_parameters: { partial_rotary_factor: 0.5 } }, /rope_parameters\.partial_rotary_factor/],
    [{ hidden_act: "gelu" }, /hidden_act = "gelu"/],
    [{ quantization_config: { quant_method: "awq" } }, /quantization_config\.quant_method = "awq"/],
    [{ auto_map: { AutoModelForCausalLM: "own.Model" } }, /auto_map\.AutoModelForCausalLM/],
    [{ final_logit_softcapping: 30 }, /final_logit_softcapping/],
    [{ sliding_window: 16 }, /sliding_window = 16/],
  ])("the config %j", async (config, message) => {
    const error = await failureOf(readHfModel(folderWith({ ...TINY_CONFIG, ...config })));
    expect(error).toBeInstanceOf(UnsupportedError);
    expect(error.message).toMatch(message);
  });

  const edited = async (edit: (tensors: Record<string, Floats>) => void) =>
    readHfModel(await writeTinyModel(scratch(), { config: MICRO, edit }));
  const adding = (name: string, shape: number[]) =>
    edited((tensors) => Object.assign(tensors, { [name]: randomFloats(shape) }));

  test("a tensor that is unexpected, misshapen or missing, but not an old rotary buffer", async () => {
    await expect(adding("model.layers.0.mlp.up_proj.bias", [64])).rejects.toThrow(
      /no use for: .*0\.mlp\.up_proj\.bias/,
    );
    await expect(adding("model.norm.weight", [31])).rejects.toThrow(/model\.norm\.weight is float32 \[31\].*\[32\]/);
    await expect(edited((tensors) => delete tensors["lm_head.weight"])).rejects.toThrow("lacks the tensor lm_head");
    await adding("model.layers.0.self_attn.rotary_emb.inv_freq", [4]);
  });
});

describe("inspect on a bare config.json", () => {
  const KEYS = [
    "num_hidden_layers",
    "hidden_size",
    "intermediate_size",
    "num_attention_heads",
    "num_key_value_heads",
    "vocab_size",
  ];
  const tied = { tie_word_embeddings: true };

  test.each([
    ["SmolLM2-135M", "llama", [30, 576, 1536, 9, 3, 49_152], tied, 134_515_008, 23_040],
    ["Llama-3.1-8B", "llama", [32, 4096, 14_336, 32, 8, 128_256], {}, 8_030_261_248, 131_072],
    ["Mistral-7B-v0.3", "mistral", [32, 4096, 14_336, 32, 8, 32_768], {}, 7_248_023_552, 131_072],
    ["Qwen2.5-7B", "qwen2", [28, 3584, 18_944, 28, 4, 152_064], {}, 7_615_616_512, 57_344],
    ["Qwen3-0.6B", "qwen3", [28, 1024, 3072, 16, 8, 151_936], { ...tied, head_dim: 128 }, 596_049_920, 114_688],
  ])("counts the parameters of %s", async (_, family, sizes, rest, parameters, kvBytes) => {
    const shapes = Object.fromEntries(KEYS.map((key, i) => [key, sizes[i]]));
    const config = { model_type: family, torch_dtype: "bfloat16", ...shapes, ...rest };
    const expected = { family, parameters, weight_bytes: 2 * parameters, kv_cache_bytes_per_token: kvBytes };
    expect(await inspect(folderWith(config))).toMatchObject(expected);
    expect(await inspect(join(folderWith(config, "other.json"), "other.json"))).toMatchObject(expected);
  });

  test("describes a model whose quantization cannot be loaded, and says so", async () => {
    const found = await inspect(folderWith({ ...TINY_CONFIG, quantization_config: { quant_method: "awq" } }));
    expect(found).toMatchObject({ layers: 2, unsupported: expect.stringContaining("awq") });
  });
});
