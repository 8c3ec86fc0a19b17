/** The `quantization_config` of compressed-tensors, which transformers and vLLM read. */
import { UnsupportedError } from "../../core/errors.js";
import type { JsonObject } from "../../core/json.js";
import type { ConfigReader } from "../../model/families/config-reader.js";
import { EMBEDDING_WEIGHT, type LanguageModel, type LinearLayer, linearSets } from "../../model/language-model.js";
import { describeEncoding, type Encoding } from "../../model/weight.js";
import type { InputRounding, Roundings } from "../../tensor/codecs/codec.js";
import { MXFP4_GROUP, NVFP4_GROUP } from "../../tensor/codecs/fp4.js";
import type { Format } from "../../tensor/quantized.js";
import type { FloatDType } from "../../tensor/tensor.js";
import { cannotHold } from "../pairs.js";
import { hasLayout, layoutOf } from "./layouts.js";

const EMBEDDING = EMBEDDING_WEIGHT.replace(/\.weight$/, "");

type Untyped<F> = F extends Format ? Omit<F, "scaleDType"> : never;

/** A layer as a config gives it. The type of its floats is known only from the tensors. */
export interface ConfiguredFormat {
  /** Absent for floats. */
  format?: Untyped<Format>;
  cache?: Roundings["cache"];
  /** Of integers. */
  packed?: boolean;
}

export type LayerFormats = (layer: string) => ConfiguredFormat | undefined;

export function encodingOf({ format, cache }: ConfiguredFormat = {}, dtype: FloatDType): Encoding {
  const encoding: Encoding = format ? { ...format, scaleDType: dtype } : { kind: "float", dtype };
  return cache ? { ...encoding, cache } : encoding;
}

/** The cache's type goes with each attention's last layer. */
export function withCache(formatOf: LayerFormats, cache: Roundings["cache"]): LayerFormats {
  return (layer) => (cache && layer.endsWith(".o_proj") ? { ...formatOf(layer), cache } : formatOf(layer));
}

/** The linear layers, and then the embedding. */
export function matricesOf(model: LanguageModel): LinearLayer[] {
  return [...linearSets(model).flat(), { name: EMBEDDING, weight: model.embedding }];
}

const FP4_ARGUMENTS = {
  nvfp4: {
    num_bits: 4,
    type: "float",
    strategy: "tensor_group",
    group_size: NVFP4_GROUP,
    scale_dtype: "torch.float8_e4m3fn",
  },
  mxfp4: { num_bits: 4, type: "float", strategy: "group", group_size: MXFP4_GROUP, scale_dtype: "torch.uint8" },
};

function weightArguments(format: Format): JsonObject {
  const common = { symmetric: true, dynamic: false, actorder: null };
  if (format.kind === "nvfp4" || format.kind === "mxfp4") return { ...common, ...FP4_ARGUMENTS[format.kind] };
  const { bits, groupSize } = format;
  if (format.kind === "fp8") {
    return {
      ...common,
      num_bits: 8,
      type: "float",
      strategy: format.per,
      block_structure: groupSize && [groupSize, groupSize],
    };
  }
  const symmetric = format.kind === "int" && format.symmetric;
  return {
    ...common,
    num_bits: bits,
    type: "int",
    symmetric,
    strategy: groupSize ? "group" : "channel",
    group_size: groupSize,
  };
}

function inputArguments(inputs: InputRounding): JsonObject {
  if (!("per" in inputs))
    return { ...FP4_ARGUMENTS[inputs.type], symmetric: true, dynamic: inputs.type === "mxfp4" || "local" };
  const { type, per } = inputs;
  const grouping = typeof per === "number" ? { strategy: "group", group_size: per } : { strategy: per };
  return {
    num_bits: 8,
    type: type === "int8" ? "int" : "float",
    symmetric: true,
    ...grouping,
    dynamic: per !== "tensor",
  };
}

/** Undefined when nothing is quantized. Refuses a format that compressed-tensors does not have. */
export function writeQuantizationConfig(model: LanguageModel): JsonObject | undefined {
  const layers = matricesOf(model);
  const groups = new Map<string, { format: Format; members: LinearLayer[] }>();
  for (const layer of layers) {
    const format = layer.weight.encoding;
    if (format.kind === "float") continue;
    if (!hasLayout(format) || format.half) throw cannotHold("hf", layer.name, format);
    // transformers fails to load an embedding that has no tensor named `weight`, so that one is never packed.
    const isTable = layer.weight === model.embedding;
    if (isTable && format.kind !== "int" && format.kind !== "fp8") {
      throw new UnsupportedError(
        `The hf export cannot hold the embedding as ${describeEncoding(format)}. Set quantize.embedding to w8a16 or fp8_dynamic.`,
      );
    }
    const key = `${isTable} ${describeEncoding(format)}`;
    const group = groups.get(key) ?? { format, members: [] };
    group.members.push(layer);
    groups.set(key, group);
  }
  const cache = layers.find(({ weight }) => weight.encoding.cache)?.weight.encoding.cache;
  if (groups.size === 0 && !cache) return undefined;

  const isUniform = groups.size === (model.embedding.encoding.kind === "float" ? 1 : 2);
  const entries = [...groups.values()].map(({ format, members }) => {
    const names = members.map(({ name }) => (name === EMBEDDING ? "Embedding" : name));
    const isTable = members[0].weight === model.embedding;
    // vLLM's head is not of the class Linear, so it is found only by its name.
    const everyLinear = names.includes("lm_head") ? ["Linear", "lm_head"] : ["Linear"];
    return {
      targets: isUniform && !isTable ? everyLinear : names,
      weights: weightArguments(format),
      input_activations: format.inputs ? inputArguments(format.inputs) : null,
      output_activations: null,
      format: layoutOf(format, members[0].weight.shape, isTable ? false : undefined).name,
    };
  });
  const formats = [...new Set(entries.map(({ format }) => format))];
  return {
    quant_method: "compressed-tensors",
    format: formats.length > 1 ? "mixed-precision" : (formats[0] ?? "dense"),
    quantization_status: "compressed",
    config_groups: Object.fromEntries(entries.map((entry, index) => [`group_${index}`, entry])),
    ignore: layers
      .filter(({ name, weight }) => name !== EMBEDDING && weight.encoding.kind === "float")
      .map(({ name }) => name),
    kv_cache_scheme: cache ? inputArguments({ type: cache, per: "tensor" }) : null,
  };
}

export const START_FROM_ORIGINAL =
  "It reads integer, FP8, NVFP4 and MXFP4 weights in the layouts of compressed-tensors and Model Optimizer; " +
  "start from the unquantized model.";

/** Undefined unless these are the arguments of a 4-bit float. */
function readFp4Type(given: ConfigReader): keyof typeof FP4_ARGUMENTS | undefined {
  if (given.text("type", "int") !== "float" || given.size("num_bits", 8) !== 4) return undefined;
  const type = given.text("strategy", "group") === "tensor_group" ? "nvfp4" : "mxfp4";
  return given.size("group_size") === FP4_ARGUMENTS[type].group_size
    ? type
    : given.refuse("group_size", START_FROM_ORIGINAL);
}

function readInputs(given: ConfigReader): InputRounding {
  const refuse = (key: string): never => given.refuse(key, START_FROM_ORIGINAL);
  if (!given.flag("symmetric", true)) refuse("symmetric");
  const [fp4, { dynamic = false }] = [readFp4Type(given), given.values];
  if (fp4) return dynamic === (fp4 === "mxfp4" || "local") ? { type: fp4 } : refuse("dynamic");
  if (given.size("num_bits", 8) !== 8) refuse("num_bits");
  if (given.values.scale_dtype === "torch.uint8") refuse("scale_dtype");
  const [type, strategy] = [
    given.text("type", "int") === "int" ? "int8" : "fp8",
    given.text("strategy", "tensor"),
  ] as const;
  if (dynamic !== (strategy !== "tensor")) refuse("dynamic");
  if (strategy === "tensor" || strategy === "token") return { type, per: strategy };
  return strategy === "group" ? { type, per: given.size("group_size") } : refuse("strategy");
}

function readWeights(given: ConfigReader): Untyped<Format> {
  const refuse = (key: string): never => given.refuse(key, START_FROM_ORIGINAL);
  // These orders scatter a group over the columns, by a tensor of indices.
  if ([true, "group", "dynamic"].some((order) => order === given.values.actorder)) refuse("actorder");
  const fp4 = readFp4Type(given);
  if (fp4) return { kind: fp4, bits: 4, groupSize: FP4_ARGUMENTS[fp4].group_size };
  const [bits, strategy] = [given.size("num_bits", 8), given.text("strategy", "group")];
  if (given.text("type", "int") === "int") {
    if (bits < 2 || bits > 8) refuse("num_bits");
    if (strategy !== "group" && strategy !== "channel") refuse("strategy");
    const groupSize = strategy === "group" ? given.size("group_size") : null;
    return { kind: "int", bits, groupSize, symmetric: given.flag("symmetric", true) };
  }
  if (bits !== 8) refuse("num_bits");
  if (!given.flag("symmetric", true)) refuse("symmetric");
  if (strategy === "tensor" || strategy === "channel") return { kind: "fp8", bits, groupSize: null, per: strategy };
  if (strategy !== "block") refuse("strategy");
  const [height, width] = given.list("block_structure", 2);
  return typeof width === "number" && height === width
    ? { kind: "fp8", bits, groupSize: width, per: "block" }
    : refuse("block_structure");
}

const LAYOUTS = /^(pack|int|float|naive|nvfp4-pack|mxfp4-pack)-quantized$/;

function readGroup(group: ConfigReader, section: ConfigReader): ConfiguredFormat {
  if (group.has("output_activations")) group.refuse("output_activations", START_FROM_ORIGINAL);
  const source = group.has("format") ? group : section;
  const layout = source.text("format", "pack-quantized").replace("mixed-precision", "pack-quantized");
  if (!LAYOUTS.test(layout)) source.refuse("format", START_FROM_ORIGINAL);
  const inputs = group.has("input_activations") && { inputs: readInputs(group.section("input_activations")) };
  return { format: { ...readWeights(group.section("weights")), ...inputs }, packed: layout === "pack-quantized" };
}

function readCache(section: ConfigReader): Roundings["cache"] {
  if (Object.keys(section.section("kv_cache_scheme").values).length === 0) return undefined;
  const rounding = readInputs(section.section("kv_cache_scheme"));
  return "per" in rounding && rounding.per === "tensor"
    ? rounding.type
    : section.refuse("kv_cache_scheme", START_FROM_ORIGINAL);
}

/** Gives the format of a linear layer or of the embedding by its name; undefined for one that is not quantized. */
export function readQuantizationConfig(config: ConfigReader): LayerFormats {
  if (!config.has("quantization_config")) return () => undefined;
  const section = config.section("quantization_config");
  if (section.text("quant_method", "") !== "compressed-tensors") section.refuse("quant_method", START_FROM_ORIGINAL);
  const isSet = (key: string): boolean => Object.keys(section.section(key).values).length > 0;
  if (isSet("transform_config")) section.refuse("transform_config", START_FROM_ORIGINAL);
  // A dense one only records how many of the weights are zero.
  if (isSet("sparsity_config") && section.section("sparsity_config").values.format !== "dense")
    section.refuse("sparsity_config", START_FROM_ORIGINAL);

  const classOf = (layer: string): string => (layer === EMBEDDING ? "Embedding" : "Linear");
  const matcher = (target: string): ((layer: string) => boolean) => {
    if (!target.startsWith("re:")) return (layer) => target === layer || target === classOf(layer);
    try {
      const pattern = new RegExp(`^(?:${target.slice(3)})`);
      return (layer) => pattern.test(layer);
    } catch {
      return section.invalid("config_groups", `free of patterns that cannot be read, such as ${target}`);
    }
  };
  const ignored = (section.has("ignore") ? section.list("ignore") : []).map(String).map(matcher);
  const groups = section.section("config_groups");
  // As compressed-tensors decides: a name beats a pattern, and a pattern beats a class. Patterns go by the alphabet,
  // and of two groups with the same target the later one has it.
  const rank = (target: string): number => (/^(Linear|Embedding)$/.test(target) ? 2 : target.startsWith("re:") ? 1 : 0);
  const formats = new Map<string, ConfiguredFormat>();
  for (const name of Object.keys(groups.values)) {
    const format = readGroup(groups.section(name), section);
    for (const target of groups.section(name).list("targets")) formats.set(String(target), format);
  }
  const rules = [...formats]
    .sort(([a], [b]) => rank(a) - rank(b) || (a < b ? -1 : 1))
    .map(([target, format]) => ({ matches: matcher(target), format }));
  const formatOf: LayerFormats = (layer) =>
    ignored.some((matches) => matches(layer)) ? undefined : rules.find(({ matches }) => matches(layer))?.format;
  return withCache(formatOf, readCache(section));
}
