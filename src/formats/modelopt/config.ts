/** hf_quant_config.json, by which TensorRT-LLM, vLLM and SGLang know a checkpoint of NVIDIA's Model Optimizer. */
import { join } from "node:path";
import picomatch from "picomatch";
import { UnsupportedError } from "../../core/errors.js";
import { type JsonObject, readJsonObject } from "../../core/json.js";
import { VERSION } from "../../core/version.js";
import { ConfigReader } from "../../model/families/config-reader.js";
import type { LanguageModel } from "../../model/language-model.js";
import { describeEncoding, type Encoding } from "../../model/weight.js";
import { NVFP4_GROUP } from "../../tensor/codecs/fp4.js";
import {
  type ConfiguredFormat,
  encodingOf,
  type LayerFormats,
  matricesOf,
  START_FROM_ORIGINAL,
  withCache,
} from "../hf/quantization-config.js";
import { cannotHold } from "../pairs.js";

export const MODELOPT_FILE = "hf_quant_config.json";

const NVFP4 = { kind: "nvfp4", bits: 4, groupSize: NVFP4_GROUP } as const;
const FP8 = { kind: "fp8", bits: 8, groupSize: null } as const;

/** By `quant_algo`. */
const ALGORITHMS: Record<string, (groupSize: number) => ConfiguredFormat["format"]> = {
  FP8: () => ({ ...FP8, per: "tensor", inputs: { type: "fp8", per: "tensor" } }),
  FP8_PER_CHANNEL_PER_TOKEN: () => ({ ...FP8, per: "channel", inputs: { type: "fp8", per: "token" } }),
  NVFP4: () => ({ ...NVFP4, inputs: { type: "nvfp4" } }),
  W4A16_NVFP4: () => NVFP4,
  W4A16_AWQ: (groupSize) => ({ kind: "int", bits: 4, groupSize, symmetric: true }),
};

function algorithmOf(encoding: Encoding): string | undefined {
  if (encoding.kind === "float" || encoding.half) return undefined;
  const described = (name: string): string =>
    describeEncoding(encodingOf({ format: ALGORITHMS[name](encoding.groupSize ?? 0) }, "float32"));
  return Object.keys(ALGORITHMS).find((name) => described(name) === describeEncoding(encoding));
}

/** The keys that say how one layer is quantized. */
function layerEntry(name: string, encoding: Encoding): JsonObject {
  const quant_algo = algorithmOf(encoding);
  if (!quant_algo || encoding.kind === "float") throw cannotHold("modelopt", name, encoding);
  // AWQ's scales are folded into the weights before, so no layer has one to apply.
  const awq = encoding.kind === "int" && { has_zero_point: false, pre_quant_scale: false };
  return { quant_algo, ...(encoding.groupSize && { group_size: encoding.groupSize }), ...awq };
}

/** The file's contents, and the `quantization_config` that repeats them. Refuses what the layout cannot hold. */
export function writeModelOptConfigs(model: LanguageModel): { file: JsonObject; section: JsonObject } {
  const all = matricesOf(model);
  const quantized = all.filter(({ weight }) => weight.encoding.kind !== "float");
  const entries = quantized.map(({ name, weight }) => layerEntry(name, weight.encoding));
  const cached = all.find(({ weight }) => weight.encoding.cache);
  if (cached?.weight.encoding.cache === "int8") throw cannotHold("modelopt", cached.name, cached.weight.encoding);
  if (model.embedding.encoding.kind !== "float")
    throw new UnsupportedError(
      "The modelopt export cannot hold a quantized embedding. Set quantize.embedding=false, or use export=[hf].",
    );
  const odd = quantized.find(({ weight }) => weight.encoding.kind === "int" && weight.shape[0] % 2 === 1);
  if (odd)
    throw new UnsupportedError(
      `The modelopt export packs pairs of int4 outputs, and ${odd.name} has an odd number. Add it to quantize.ignore.`,
    );

  const isUniform = new Set(entries.map((entry) => JSON.stringify(entry))).size === 1;
  const byLayer = Object.fromEntries(quantized.map(({ name }, index) => [name, entries[index]]));
  const common = isUniform ? entries[0] : { quant_algo: "MIXED_PRECISION", quantized_layers: byLayer };
  const ignore = all.flatMap(({ name }) => (byLayer[name] ? [] : name)).sort();
  const producer = { name: "mtcli", version: VERSION };
  const groups = new Map<string, string[]>();
  for (const { name, weight } of quantized) {
    const key = JSON.stringify(groupOf(weight.encoding));
    groups.set(key, [...(groups.get(key) ?? []), name]);
  }
  const configGroups = [...groups].map(([key, names], index) => [
    `group_${index}`,
    { ...JSON.parse(key), targets: isUniform ? ["Linear"] : names },
  ]);
  return {
    file: {
      producer,
      quantization: { ...common, kv_cache_quant_algo: cached ? "FP8" : null, exclude_modules: ignore },
    },
    section: {
      quant_method: "modelopt",
      producer,
      ...common,
      config_groups: Object.fromEntries(configGroups),
      ignore,
      kv_cache_scheme: cached && { dynamic: false, num_bits: 8, type: "float" },
    },
  };
}

function groupOf(encoding: Encoding): JsonObject {
  if (encoding.kind === "float") return {};
  const { kind, bits, groupSize, inputs } = encoding;
  const numbers = {
    dynamic: false,
    num_bits: bits,
    type: kind === "int" ? "int" : "float",
    group_size: groupSize ?? undefined,
  };
  if (kind !== "fp8" || encoding.per !== "channel") return { weights: numbers, input_activations: inputs && numbers };
  return {
    weights: { ...numbers, strategy: "channel" },
    input_activations: { ...numbers, dynamic: true, strategy: "token" },
  };
}

function readEntry(entry: ConfigReader): ConfiguredFormat {
  const name = entry.text("quant_algo");
  if (!Object.hasOwn(ALGORITHMS, name)) entry.refuse("quant_algo", START_FROM_ORIGINAL);
  for (const key of ["pre_quant_scale", "has_zero_point"]) if (entry.flag(key)) entry.refuse(key, START_FROM_ORIGINAL);
  return { format: ALGORITHMS[name](entry.size("group_size", 128)), packed: false };
}

/** Undefined for a folder that does not have the file. */
export async function readModelOptConfig(folder: string): Promise<LayerFormats | undefined> {
  const path = join(folder, MODELOPT_FILE);
  const values = await readJsonObject(path);
  if (!values) return undefined;
  const section = new ConfigReader(values, path).section("quantization");
  if (!section.has("quant_algo")) {
    throw new UnsupportedError(
      `${path} marks a checkpoint quantized by Model Optimizer, but names no quant_algo. Start from the unquantized model.`,
    );
  }
  const cache = section.text("kv_cache_quant_algo", "");
  if (cache && cache !== "FP8") section.refuse("kv_cache_quant_algo", START_FROM_ORIGINAL);
  const patterns = (section.has("exclude_modules") ? section.list("exclude_modules") : ["lm_head"]).map(String);
  const excluded = picomatch([...patterns.filter(Boolean), "model.embed_tokens"], { nonegate: true });
  const common = section.text("quant_algo") === "MIXED_PRECISION" ? undefined : readEntry(section);
  const layers = section.section("quantized_layers");
  const own = new Map(Object.keys(layers.values).map((name) => [name, readEntry(layers.section(name))]));
  return withCache((layer) => own.get(layer) ?? (excluded(layer) ? undefined : common), cache ? "fp8" : undefined);
}
