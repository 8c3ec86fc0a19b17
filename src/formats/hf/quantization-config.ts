/** The `quantization_config` of compressed-tensors, which transformers and vLLM read. */
import type { JsonObject } from "../../core/json.js";
import type { ConfigReader } from "../../model/families/config-reader.js";
import { type LanguageModel, type LinearLayer, linearSets } from "../../model/language-model.js";
import { describeEncoding } from "../../model/weight.js";
import type { IntFormat } from "../../tensor/quantized.js";

const PACKED = "pack-quantized";

/** A format as the config gives it. The type of the scales is known only from the tensors. */
export type ConfiguredFormat = Omit<IntFormat, "scaleDType">;

/** Undefined when no layer is quantized. */
export function writeQuantizationConfig(model: LanguageModel): JsonObject | undefined {
  const layers = linearSets(model).flat();
  const groups = new Map<string, { format: IntFormat; members: LinearLayer[] }>();
  for (const layer of layers) {
    const format = layer.weight.encoding;
    if (format.kind !== "int") continue;
    const group = groups.get(describeEncoding(format)) ?? { format, members: [] };
    group.members.push(layer);
    groups.set(describeEncoding(format), group);
  }
  if (groups.size === 0) return undefined;

  const entries = [...groups.values()].map(({ format, members }, index) => {
    const names = members.map(({ name }) => name);
    // vLLM's head is not of the class Linear, so it is found only by its name.
    const everyLinear = names.includes("lm_head") ? ["Linear", "lm_head"] : ["Linear"];
    const weights = {
      num_bits: format.bits,
      type: "int",
      symmetric: format.symmetric,
      strategy: format.groupSize === null ? "channel" : "group",
      group_size: format.groupSize,
      dynamic: false,
      actorder: null,
    };
    const targets = groups.size === 1 ? everyLinear : names;
    return [`group_${index}`, { targets, weights, input_activations: null, output_activations: null, format: PACKED }];
  });
  return {
    quant_method: "compressed-tensors",
    format: PACKED,
    quantization_status: "compressed",
    config_groups: Object.fromEntries(entries),
    ignore: layers.filter(({ weight }) => weight.encoding.kind === "float").map(({ name }) => name),
    kv_cache_scheme: null,
  };
}

const START_FROM_ORIGINAL =
  "It reads int4 and int8 weights in compressed-tensors' layout; start from the unquantized model.";

function readGroup(group: ConfigReader): ConfiguredFormat {
  for (const key of ["input_activations", "output_activations"])
    if (group.has(key)) group.refuse(key, START_FROM_ORIGINAL);
  if (group.text("format", PACKED) !== PACKED) group.refuse("format", START_FROM_ORIGINAL);
  const weights = group.section("weights");
  if (weights.text("type", "int") !== "int") weights.refuse("type", START_FROM_ORIGINAL);
  const bits = weights.size("num_bits", 8);
  if (bits !== 4 && bits !== 8) return weights.refuse("num_bits", START_FROM_ORIGINAL);
  // These orders scatter a group over the columns, by a tensor of indices.
  if ([true, "group", "dynamic"].some((order) => order === weights.values.actorder))
    weights.refuse("actorder", START_FROM_ORIGINAL);
  const strategy = weights.text("strategy", "group");
  if (strategy !== "group" && strategy !== "channel") weights.refuse("strategy", START_FROM_ORIGINAL);
  const groupSize = strategy === "group" ? weights.size("group_size") : null;
  return { kind: "int", bits, groupSize, symmetric: weights.flag("symmetric", true) };
}

/** Gives the format of a linear layer by its name; undefined for one that is not quantized. */
export function readQuantizationConfig(config: ConfigReader): (layer: string) => ConfiguredFormat | undefined {
  if (!config.has("quantization_config")) return () => undefined;
  const section = config.section("quantization_config");
  if (section.text("quant_method", "") !== "compressed-tensors") section.refuse("quant_method", START_FROM_ORIGINAL);
  if (![PACKED, "mixed-precision"].includes(section.text("format", PACKED)))
    section.refuse("format", START_FROM_ORIGINAL);
  for (const key of ["kv_cache_scheme", "transform_config", "sparsity_config"]) {
    if (Object.keys(section.section(key).values).length > 0) section.refuse(key, START_FROM_ORIGINAL);
  }

  const matcher = (target: string): ((layer: string) => boolean) => {
    if (!target.startsWith("re:")) return (layer) => target === layer || target === "Linear";
    try {
      const pattern = new RegExp(`^(?:${target.slice(3)})`);
      return (layer) => pattern.test(layer);
    } catch {
      return section.invalid("config_groups", `free of patterns that cannot be read, such as ${target}`);
    }
  };
  const ignored = (section.has("ignore") ? section.list("ignore") : []).map(String).map(matcher);
  const groups = section.section("config_groups");
  // As compressed-tensors decides: a name beats a pattern, and a pattern beats a class.
  const rank = (target: string): number => (target === "Linear" ? 2 : target.startsWith("re:") ? 1 : 0);
  const rules = Object.keys(groups.values)
    .flatMap((name) => {
      const format = readGroup(groups.section(name));
      const targets = groups.section(name).list("targets").map(String);
      return targets.map((target) => ({ rank: rank(target), matches: matcher(target), format }));
    })
    .sort((a, b) => a.rank - b.rank);
  return (layer) =>
    ignored.some((matches) => matches(layer)) ? undefined : rules.find(({ matches }) => matches(layer))?.format;
}
