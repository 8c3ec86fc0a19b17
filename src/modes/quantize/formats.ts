/** Which format each linear layer gets. It needs only shapes, so every mistake is found before calibration. */
import picomatch from "picomatch";
import { ConfigError, InputError, messageOf } from "../../core/errors.js";
import { nearest } from "../../core/suggest.js";
import { formatList } from "../../core/units.js";
import {
  EMBEDDING_WEIGHT,
  isTied,
  type LanguageModel,
  type LinearLayer,
  linearSets,
} from "../../model/language-model.js";
import { withWeights } from "../../model/model.js";
import { floatDTypeOf, placeholder } from "../../model/weight.js";
import type { IntFormat } from "../../tensor/quantized.js";
import type { WidthRule } from "../width-rule.js";
import { type QuantizeConfig, SCHEME_BITS } from "./config.js";

const AUTO_GROUP_SIZES = [128, 64, 32];

export interface Assignment {
  /** By layer name. Layers that stay as they are have no entry. */
  formats: Record<string, IntFormat>;
  notes: string[];
}

/**
 * A glob matches a layer if it matches any run of its name's dotted parts, so "down_proj", "*.down_proj" and
 * "layers.0" all work. After "re:" comes a regular expression, anchored at the start, as in llm-compressor.
 */
export function matcher(pattern: string, key: string): (name: string) => boolean {
  try {
    if (pattern.startsWith("re:")) {
      const expression = new RegExp(`^(?:${pattern.slice(3)})`);
      return (name) => expression.test(name);
    }
    const glob = picomatch(pattern, { nonegate: true });
    return (name) => {
      const parts = name.split(".");
      return parts.some((_, start) =>
        parts.some((_, last) => last >= start && glob(parts.slice(start, last + 1).join("."))),
      );
    };
  } catch (error) {
    throw new ConfigError(`${key} has the pattern ${pattern}, which cannot be read (${messageOf(error)}). Mend it.`);
  }
}

function select(layers: readonly LinearLayer[], pattern: string, key: string): LinearLayer[] {
  const matches = matcher(pattern, key);
  const selected = layers.filter(({ name }) => matches(name));
  // Ignoring the embedding is harmless, and recipes for other tools often do.
  if (selected.length > 0 || (key === "quantize.ignore" && matches(EMBEDDING_WEIGHT))) return selected;
  const spellings = layers.flatMap(({ name }) => [name, name.replace(/.*\./, ""), name.replace(/.*\./, "*.")]);
  throw new ConfigError(
    `${key} has ${pattern}, which matches no linear layer. Did you mean ${nearest(pattern, spellings)}? ` +
      `Layers have names like ${layers[0].name}.`,
  );
}

const inputsOf = ({ weight }: LinearLayer): number => weight.shape[1];
const namesOf = (layers: readonly LinearLayer[]): string => formatList(layers.map(({ name }) => name));

const isGroupable = (layer: LinearLayer): boolean => AUTO_GROUP_SIZES.some((size) => inputsOf(layer) % size === 0);

/** The largest that fits every layer which any fits. */
function autoGroupSize(layers: readonly LinearLayer[]): number {
  const groupable = layers.filter(isGroupable);
  return Math.max(...AUTO_GROUP_SIZES.filter((size) => groupable.every((layer) => inputsOf(layer) % size === 0)));
}

function misfit(groupSize: number, failing: readonly LinearLayer[], all: readonly LinearLayer[]): ConfigError {
  const widths = [...new Set(failing.map(inputsOf))];
  const candidates = Array.from({ length: 512 }, (_, i) => 512 - i).filter((size) => size > 1);
  const fitting = candidates.filter((size) => all.every((layer) => inputsOf(layer) % size === 0));
  const sizes = [...fitting.slice(0, 6), "channel"].join(", ");
  const width = widths[0];
  const rounded = [Math.floor, Math.ceil].map((round) => groupSize * round(width / groupSize)).filter(Boolean);
  return new ConfigError(
    `A group size of ${groupSize} does not divide the ${widths.join(" or ")} inputs of ${namesOf(failing)} ` +
      `(${rounded.join(" or ")} would do). Set quantize.group_size to one that fits (${sizes}), ` +
      "or give these layers their own in quantize.overrides, or add them to quantize.ignore.",
  );
}

export function assignFormats(model: LanguageModel, config: QuantizeConfig): Assignment {
  const all = linearSets(model).flat();
  const ignored = new Set(config.ignore.flatMap((pattern) => select(all, pattern, "quantize.ignore")));
  const layers = all.filter((layer) => !ignored.has(layer));
  if (layers.length === 0)
    throw new ConfigError("quantize.ignore leaves no layer to quantize. Shorten it, or use modes=[].");
  const quantized = layers.filter(({ weight }) => weight.encoding.kind !== "float");
  if (quantized.length > 0) {
    throw new InputError(`${namesOf(quantized)} are quantized already. Start from the unquantized model.`);
  }

  const { scheme, group_size, symmetric } = config;
  const settings = new Map(layers.map((layer) => [layer, { scheme, group_size, symmetric }]));
  for (const [pattern, override] of Object.entries(config.overrides)) {
    const matched = select(all, pattern, "quantize.overrides").flatMap((layer) => settings.get(layer) ?? []);
    if (matched.length === 0) {
      throw new ConfigError(
        `quantize.overrides has ${pattern}, but quantize.ignore covers all that it matches. Drop one.`,
      );
    }
    for (const setting of matched) Object.assign(setting, override);
  }
  const withSize = (size: number | string): LinearLayer[] =>
    layers.filter((layer) => settings.get(layer)?.group_size === size);
  for (const [layer, { group_size: size }] of settings) {
    if (typeof size !== "number" || inputsOf(layer) % size === 0) continue;
    const failing = withSize(size).filter((other) => inputsOf(other) % size !== 0);
    throw misfit(size, failing, withSize(size));
  }

  const notes: string[] = [];
  const ungroupable = withSize("auto").filter((layer) => !isGroupable(layer));
  const autoSize = autoGroupSize(withSize("auto"));
  if (ungroupable.length > 0) {
    notes.push(`One scale per channel for ${namesOf(ungroupable)}: no group of ${AUTO_GROUP_SIZES.join(", ")} fits.`);
  }

  const formats: Record<string, IntFormat> = {};
  for (const [layer, setting] of settings) {
    if (setting.scheme === "w8a8")
      throw new ConfigError("w8a8 is for imported ONNX models. For a language model, use w8a16 or w4a16.");
    const size = setting.group_size === "auto" && !ungroupable.includes(layer) ? autoSize : setting.group_size;
    formats[layer.name] = {
      kind: "int",
      bits: SCHEME_BITS[setting.scheme],
      groupSize: typeof size === "number" ? size : null,
      symmetric: setting.symmetric,
      // Runtimes cast scales to the model's type, so they are rounded to it before any code is chosen.
      scaleDType: floatDTypeOf(layer.weight),
    };
  }
  if (formats.lm_head && isTied(model)) {
    notes.push(
      "lm_head is tied to the embedding, so quantizing it adds a tensor. Add it to quantize.ignore to keep the tie.",
    );
  }
  return { formats, notes };
}

/** A group size that was asked for must divide the width. One that is automatic had better stay what it is now. */
export function widthRule(model: LanguageModel, config: QuantizeConfig, layer: string): WidthRule {
  if (config.ignore.some((pattern) => matcher(pattern, "quantize.ignore")(layer))) return { required: 1, preferred: 1 };
  const overrides = Object.entries(config.overrides).filter(([pattern]) =>
    matcher(pattern, "quantize.overrides")(layer),
  );
  const size = overrides.findLast(([, { group_size }]) => group_size)?.[1].group_size ?? config.group_size;
  if (size === "auto") return { required: 1, preferred: autoGroupSize(linearSets(model).flat()) };
  return size === "channel" ? { required: 1, preferred: 1 } : { required: size, preferred: size };
}

/** The model's structure with these formats. The quantized weights have no values. */
export function withFormats(model: LanguageModel, formats: Assignment["formats"]): LanguageModel {
  const layers = linearSets(model)
    .flat()
    .filter(({ name }) => formats[name]);
  return withWeights(
    model,
    new Map(layers.map(({ name, weight }) => [`${name}.weight`, placeholder(weight.shape, formats[name])])),
  );
}
