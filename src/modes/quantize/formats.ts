/** Which encoding each layer gets. It needs only shapes, so every mistake is found before calibration. */
import { isDeepStrictEqual } from "node:util";
import { ConfigError, InputError } from "../../core/errors.js";
import { formatList } from "../../core/units.js";
import { EMBEDDING_WEIGHT, isTied, type LanguageModel, linearSets, routerNames } from "../../model/language-model.js";
import { withWeights } from "../../model/model.js";
import { CACHE_LAYER } from "../../model/roundings.js";
import { makeSubBlock, type SubBlock } from "../../model/sub-block.js";
import { type Encoding, floatDTypeOf, placeholder, type Weight } from "../../model/weight.js";
import { matcher, select } from "../patterns.js";
import type { WidthRule } from "../width-rule.js";
import type { QuantizeConfig } from "./config.js";
import { SCHEMES } from "./schemes/index.js";
import type { Layer } from "./schemes/scheme.js";

const AUTO_GROUP_SIZES = [128, 64, 32];

export const EMBEDDING = EMBEDDING_WEIGHT.replace(/\.weight$/, "");
export const HEAD = "lm_head";

/** By layer name, `EMBEDDING` and `HEAD` among them. Layers that stay as they are have no entry. */
export type Formats = Readonly<Record<string, Encoding>>;

export interface Assignment {
  formats: Formats;
  notes: string[];
}

type Setting = Pick<QuantizeConfig, "scheme" | "group_size" | "symmetric"> & { chosen?: boolean };

/** The linear layers, then the head, then the embedding. */
function layersOf(model: LanguageModel): Layer[] {
  const layer = (name: string, weight: Weight): Layer => {
    const role = name === EMBEDDING ? "embedding" : name === HEAD ? "head" : "linear";
    const block = model.blocks.findIndex(({ prefix }) => name.startsWith(prefix));
    return { name, weight, role, block, dtype: floatDTypeOf(weight), tied: false, chosen: false, model };
  };
  const linear = linearSets(model).flat();
  return [...linear.map(({ name, weight }) => layer(name, weight)), layer(EMBEDDING, model.embedding)];
}

const inputsOf = ({ weight }: Layer): number => weight.shape[1];
const namesOf = (layers: readonly Layer[]): string => formatList(layers.map(({ name }) => name));

const isGroupable = (layer: Layer): boolean => AUTO_GROUP_SIZES.some((size) => inputsOf(layer) % size === 0);

/** The largest that fits every layer which any fits. */
function autoGroupSize(layers: readonly Layer[]): number {
  const groupable = layers.filter(isGroupable);
  return Math.max(...AUTO_GROUP_SIZES.filter((size) => groupable.every((layer) => inputsOf(layer) % size === 0)));
}

/** "does not divide the 200 inputs of … (128 or 256 would do)" */
function notDividing(size: number, failing: readonly Layer[]): string {
  const widths = [...new Set(failing.map(inputsOf))];
  const rounded = [Math.floor, Math.ceil].map((round) => size * round(widths[0] / size)).filter(Boolean);
  return `does not divide the ${widths.join(" or ")} inputs of ${namesOf(failing)} (${rounded.join(" or ")} would do)`;
}

function misfit(groupSize: number, failing: readonly Layer[], all: readonly Layer[]): ConfigError {
  const candidates = Array.from({ length: 512 }, (_, i) => 512 - i).filter((size) => size > 1);
  const fitting = candidates.filter((size) => all.every((layer) => inputsOf(layer) % size === 0));
  const sizes = [...fitting.slice(0, 6), "channel"].join(", ");
  return new ConfigError(
    `A group size of ${groupSize} ${notDividing(groupSize, failing)}. Set quantize.group_size to one that fits (${sizes}), ` +
      "or give these layers their own in quantize.overrides, or add them to quantize.ignore.",
  );
}

/** The scheme of the embedding and of the head, or false. Of a tied table, a side that is not set follows the other. */
function endsOf(
  model: LanguageModel,
  config: QuantizeConfig,
  ignored: readonly Layer[],
): Record<string, string | false> {
  const keyOf = (role: "embedding" | "head"): string | boolean | undefined => {
    if (!ignored.some((layer) => layer.role === role)) return config[role];
    if (config[role]) throw new ConfigError(`quantize.${role} is set, but quantize.ignore covers it. Drop one.`);
    return false;
  };
  const [embedding, head, tied] = [keyOf("embedding"), keyOf("head"), isTied(model)];
  const usual = SCHEMES[config.scheme].quantizesEnds ?? false;
  const named = (value: string | boolean): string | false => (value === true ? config.scheme : value);
  return {
    embedding: named(embedding ?? (tied ? head : undefined) ?? usual),
    // A list of layers to ignore replaces the usual one, which is the head.
    head: named(head ?? ((tied ? embedding : undefined) || (usual ? !tied || embedding !== false : !!config.ignore))),
  };
}

/** The layers to quantize, each with its scheme and grouping. */
function settingsOf(model: LanguageModel, config: QuantizeConfig): Map<Layer, Setting> {
  const all = layersOf(model);
  // Routers are never quantized, and recipes for other tools ignore them by name.
  const ignored = (config.ignore ?? []).flatMap((pattern) =>
    select(all, pattern, "quantize.ignore", routerNames(model)),
  );
  const ends = endsOf(model, config, ignored);
  const settings = new Map<Layer, Setting>();
  for (const layer of all) {
    const scheme = ends[layer.role] ?? (!ignored.includes(layer) && config.scheme);
    const named =
      layer.role === "linear" ? [] : [config[layer.role] ?? (isTied(model) && (config.head ?? config.embedding))];
    const { group_size, symmetric } = config;
    if (scheme) settings.set(layer, { scheme, group_size, symmetric, chosen: named.includes(scheme) });
  }
  if (settings.size === 0)
    throw new ConfigError("quantize.ignore leaves no layer to quantize. Shorten it, or use modes=[].");
  for (const [pattern, override] of Object.entries(config.overrides)) {
    const matched = select(all, pattern, "quantize.overrides").flatMap((layer) => settings.get(layer) ?? []);
    if (matched.length === 0) {
      throw new ConfigError(
        `quantize.overrides has ${pattern}, but quantize.ignore covers all that it matches. Drop one. ` +
          "The embedding and the head are quantized with quantize.embedding and quantize.head.",
      );
    }
    for (const setting of matched) Object.assign(setting, override, override.scheme && { chosen: true });
  }
  for (const setting of settings.values()) setting.group_size = groupingOf(setting);
  return settings;
}

/** What `group_size` comes to under the scheme. */
function groupingOf({ scheme, group_size }: Omit<Setting, "symmetric">): Setting["group_size"] {
  const { groups } = SCHEMES[scheme];
  return !groups ? "channel" : group_size === "auto" ? groups : group_size;
}

function requireFit(settings: ReadonlyMap<Layer, Setting>): void {
  const having = (key: keyof Setting, value: unknown): Layer[] =>
    [...settings].flatMap(([layer, setting]) => (setting[key] === value ? [layer] : []));
  const undivided = (layers: Layer[], size: number): Layer[] => layers.filter((layer) => inputsOf(layer) % size !== 0);
  for (const [layer, { scheme, group_size: size }] of settings) {
    if (typeof size === "number" && inputsOf(layer) % size !== 0)
      throw misfit(size, undivided(having("group_size", size), size), having("group_size", size));
    const required = SCHEMES[scheme].width?.required ?? 1;
    if (inputsOf(layer) % required === 0) continue;
    throw new ConfigError(
      `${scheme} needs a multiple of ${required}, which ${notDividing(required, undivided(having("scheme", scheme), required))}. ` +
        "Give these layers another scheme in quantize.overrides, or add them to quantize.ignore.",
    );
  }
}

export function assignEncodings(model: LanguageModel, config: QuantizeConfig): Assignment {
  const settings = settingsOf(model, config);
  const layers = [...settings.keys()];
  const quantized = layers.filter(({ weight }) => weight.encoding.kind !== "float");
  if (quantized.length > 0) {
    throw new InputError(`${namesOf(quantized)} are quantized already. Start from the unquantized model.`);
  }
  requireFit(settings);

  const notes: string[] = [];
  const automatic = layers.filter((layer) => settings.get(layer)?.group_size === "auto");
  const ungroupable = automatic.filter((layer) => !isGroupable(layer));
  const autoSize = autoGroupSize(automatic);
  if (ungroupable.length > 0) {
    notes.push(`One scale per channel for ${namesOf(ungroupable)}: no group of ${AUTO_GROUP_SIZES.join(", ")} fits.`);
  }

  const ends = layers.filter(({ role }) => role !== "linear").map((layer) => settings.get(layer));
  const tied = isTied(model) && isDeepStrictEqual(ends[0], ends[1]);
  const formats: Record<string, Encoding> = {};
  const noted = new Map<string, Layer[]>();
  for (const [layer, { scheme, group_size, symmetric, chosen = false }] of settings) {
    if (tied && layer.role === "embedding") {
      if (formats[HEAD]) formats[EMBEDDING] = formats[HEAD];
      continue;
    }
    const size = group_size === "auto" && isGroupable(layer) ? autoSize : group_size;
    const grouping = { groupSize: typeof size === "number" ? size : null, symmetric };
    const { encoding, note } = SCHEMES[scheme].encode(
      { ...layer, chosen, tied: tied && layer.role === "head" },
      grouping,
    );
    if (!isDeepStrictEqual(encoding, layer.weight.encoding)) formats[layer.name] = encoding;
    if (note) noted.set(note, [...(noted.get(note) ?? []), layer]);
  }
  for (const { name, weight } of config.kv_cache ? layersOf(model) : []) {
    if (name.endsWith(CACHE_LAYER)) formats[name] = { ...(formats[name] ?? weight.encoding), cache: config.kv_cache };
  }
  for (const [note, affected] of noted) notes.push(`${note}: ${namesOf(affected)}.`);
  if (isTied(model) && !staysTied(model, formats)) {
    notes.push(
      "lm_head is tied to the embedding, so quantizing only one of them, or each in its own way, adds a tensor. " +
        "Give quantize.embedding and quantize.head one value to keep the tie.",
    );
  }
  return { formats, notes };
}

/** Whether the embedding and the head are one tensor, and still are with these formats. */
export function staysTied(model: LanguageModel, formats: Formats): boolean {
  return isTied(model) && isDeepStrictEqual(formats[EMBEDDING], formats[HEAD]);
}

/** A group size that was asked for must divide the width. One that is automatic had better stay what it is now. */
export function widthRule(model: LanguageModel, config: QuantizeConfig, layer: string): WidthRule {
  const free = { required: 1, preferred: 1 };
  const ignore = config.ignore ?? (config.head || SCHEMES[config.scheme].quantizesEnds ? [] : [HEAD]);
  if (ignore.some((pattern) => matcher(pattern, "quantize.ignore")(layer))) return free;
  const overrides = Object.entries(config.overrides).filter(([pattern]) =>
    matcher(pattern, "quantize.overrides")(layer),
  );
  const setting: Setting = Object.assign({}, config, ...overrides.map(([, override]) => override));
  const [size, own = free] = [groupingOf(setting), SCHEMES[setting.scheme].width];
  if (size === "auto") return { ...own, preferred: autoGroupSize(layersOf(model)) };
  return size === "channel" ? own : { required: size, preferred: size };
}

/** The model's structure with these formats. The weights that they change have no values. */
export function withFormats(model: LanguageModel, formats: Formats): LanguageModel {
  const weights = new Map<string, Weight>();
  for (const { name, weight, role } of layersOf(model)) {
    if (role === "head" && staysTied(model, formats)) continue;
    // A head that is left out would follow the embedding.
    if (formats[name] || role === "head")
      weights.set(`${name}.weight`, formats[name] ? placeholder(weight.shape, formats[name]) : weight);
  }
  const changed = withWeights(model, weights);
  const rounds = ({ encoding }: Weight): boolean => Boolean(encoding.inputs ?? encoding.cache);
  const rebuilt = (part: SubBlock): SubBlock => {
    const dtype = floatDTypeOf(part.weights[part.ports.norm.weight]);
    const scale = (name: string): Weight =>
      placeholder([1], { kind: "float", dtype: name.endsWith("global_scale") ? "float32" : dtype });
    return Object.values(part.weights).some(rounds)
      ? makeSubBlock(part.spec, (name) => part.weights[name] ?? scale(name))
      : part;
  };
  return { ...changed, blocks: changed.blocks.map((block) => ({ ...block, parts: block.parts.map(rebuilt) })) };
}
