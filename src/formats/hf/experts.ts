/** What runtimes need of quantized experts. They run all experts of a layer as one product. */
import { UnsupportedError } from "../../core/errors.js";
import { isObject, type JsonObject } from "../../core/json.js";
import { type LanguageModel, type LinearLayer, linearSets } from "../../model/language-model.js";
import { isRoutedExpert } from "../../model/sub-blocks/moe.js";
import { describeEncoding } from "../../model/weight.js";
import { storageOf } from "./storage.js";

export const formatOf = ({ weight: { encoding } }: LinearLayer): string =>
  encoding.kind === "float" ? "not quantized" : describeEncoding(encoding);

/** Refuses experts of one layer in different formats. */
export function checkExperts(model: LanguageModel, format: string): void {
  const routed = linearSets(model)
    .flat()
    .filter(({ name }) => isRoutedExpert(name));
  for (const { prefix } of model.blocks) {
    const own = routed.filter(({ name }) => name.startsWith(prefix));
    const other = own.find((layer) => formatOf(layer) !== formatOf(own[0]));
    if (!other) continue;
    throw new UnsupportedError(
      `The ${format} export cannot hold ${own[0].name} (${formatOf(own[0])}) beside ${other.name} (${formatOf(other)}): ` +
        "servers fuse a layer's experts, so they need one format. Give them all one override, or ignore them all.",
    );
  }
}

/** What only transformers cannot load. */
export function expertNotes(model: LanguageModel): string[] {
  const all = linearSets(model).flat();
  const routed = all.filter(({ name }) => isRoutedExpert(name));
  const isQuantized = all.some(({ weight }) => weight.encoding.kind !== "float");
  if (routed.length === 0 || !isQuantized || storageOf(model.origin).stackedExperts) return [];
  const { encoding } = routed[0].weight;
  const uniform = new Set(routed.map(formatOf)).size === 1;
  if (uniform && encoding.kind === "int" && encoding.symmetric && !encoding.inputs) return [];
  const fault =
    uniform && encoding.kind === "fp8"
      ? "widens FP8 experts to bfloat16 and does not round their inputs, so its logits will differ a little from mtcli's"
      : "loads a quantized model's experts only if all are in one symmetric weight-only integer scheme, such as " +
        "w4a16, or in FP8. Do not load this one with it: it fails, or fills the experts wrongly";
  return [`The hf export is laid out for servers. transformers 5.17 ${fault}.`];
}

/** transformers unpacks every expert by the first group that names layers, so theirs goes first. */
export function expertsFirst(config: JsonObject | undefined): JsonObject | undefined {
  if (!isObject(config?.config_groups)) return config;
  const rank = (group: unknown): number =>
    isObject(group) && Array.isArray(group.targets) && group.targets.some(isRoutedExpert) ? 0 : 1;
  const groups = Object.values(config.config_groups).sort((a, b) => rank(a) - rank(b));
  return { ...config, config_groups: Object.fromEntries(groups.map((group, index) => [`group_${index}`, group])) };
}
