/** From a candidate for each slot to a model: prune, quantize and bypass do the work, refitting along the student's stream. */
import { hashOf } from "../../core/hash.js";
import { fingerprint } from "../../model/fingerprint.js";
import { type LanguageModel, layerPrefix } from "../../model/language-model.js";
import type { Role } from "../../model/sub-block.js";
import type { BypassConfig } from "../bypass/config.js";
import { bypass } from "../bypass/mode.js";
import type { Mode, ModeContext } from "../mode.js";
import { pruneSchema } from "../prune/config.js";
import { prune } from "../prune/mode.js";
import { isKept, layerSizes, type Outline, outlineModel, sizesOf } from "../prune/outline.js";
import { type QuantizeConfig, quantizeSchema } from "../quantize/config.js";
import { type Formats, withFormats } from "../quantize/formats.js";
import { quantize, quantizeTo } from "../quantize/mode.js";
import type { Candidate, Slot } from "./space.js";

/** The structure of a solution. It is the mode's saved state. */
export interface Blueprint {
  outline: Outline;
  /** By the layer's name in the result. */
  formats: Formats;
}

export function blueprintOf(
  model: LanguageModel,
  slots: readonly Slot[],
  chosen: readonly Candidate[],
  ends: Formats,
): Blueprint {
  const layers = model.blocks.map((_, layer) =>
    layerSizes(slots.flatMap((slot, index) => (slot.layer === layer ? (chosen[index].part?.spec ?? []) : []))),
  );
  const formats = slots.flatMap((slot, index) => {
    const prefix = layerPrefix(layers.slice(0, slot.layer).filter(isKept).length);
    const { part, precision } = chosen[index];
    const own = Object.entries(slot.formats.get(precision) ?? {});
    return own.filter(([name]) => part?.weights[`${name}.weight`]).map(([name, format]) => [prefix + name, format]);
  });
  return { outline: { layers }, formats: { ...Object.fromEntries(formats), ...ends } };
}

/** With no values. */
export function structureOf(model: LanguageModel, { outline, formats }: Blueprint): LanguageModel {
  return withFormats(outlineModel(model, outline), formats);
}

/** Runs another mode as a step of this one, in a stage of its own. */
async function runWithin<Config, State>(
  mode: Pick<Mode<Config, State, LanguageModel>, "name" | "apply">,
  model: LanguageModel,
  config: Config,
  context: ModeContext<LanguageModel>,
): Promise<LanguageModel> {
  const openStage: ModeContext["openStage"] = async (...inputs) =>
    context.namedStage(mode.name, config, await fingerprint(model), inputs);
  return (await mode.apply(model, config, { ...context, openStage })).model;
}

/** With `training`, the blocks are then trained in their new company, as the candidates were alone. */
export async function realize(
  model: LanguageModel,
  { outline, formats }: Blueprint,
  training: BypassConfig | undefined,
  context: ModeContext<LanguageModel>,
): Promise<LanguageModel> {
  const built = await quantized(await reshaped(model, outline, context), formats, context);
  return training && built !== model ? runWithin(bypass, built, training, context) : built;
}

async function reshaped(
  model: LanguageModel,
  { layers }: Outline,
  context: ModeContext<LanguageModel>,
): Promise<LanguageModel> {
  if (hashOf(layers) === hashOf(sizesOf(model))) return model;
  const replaced = (role: Role): number[] => [...layers.keys()].filter((layer) => layers[layer].linear?.includes(role));
  const config = pruneSchema.parse({
    ffn_size: layers.map(({ ffn }) => ffn),
    kv_heads: layers.map(({ kvHeads, mamba }) => (mamba ? null : kvHeads)),
    ...(layers.some(({ experts }) => experts) && { experts: layers.map(({ experts }) => experts ?? null) }),
    linear_attention: replaced("attention"),
    linear_ffn: replaced("ffn"),
  });
  return runWithin(prune, model, config, context);
}

export async function quantized(
  model: LanguageModel,
  formats: Formats,
  context: ModeContext<LanguageModel>,
  method: Partial<QuantizeConfig> = {},
): Promise<LanguageModel> {
  if (Object.keys(formats).length === 0) return model;
  const apply: typeof quantize.apply = (own, config, within) => quantizeTo(own, formats, config, within);
  return runWithin(
    { name: quantize.name, apply },
    model,
    quantizeSchema.parse({ ...method, products: "float" }),
    context,
  );
}
