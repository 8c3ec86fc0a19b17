/** From a candidate for each slot to a model: prune and quantize do the work, refitting along the student's stream. */
import { hashOf } from "../../core/hash.js";
import { fingerprint } from "../../model/fingerprint.js";
import { layerPrefix, linearSets, type Model } from "../../model/model.js";
import type { IntFormat } from "../../tensor/quantized.js";
import type { Mode, ModeContext } from "../mode.js";
import { pruneSchema } from "../prune/config.js";
import { prune } from "../prune/mode.js";
import { isKept, type Outline, outlineModel, sizesOf } from "../prune/outline.js";
import { quantizeSchema } from "../quantize/config.js";
import { quantize, withFormats } from "../quantize/mode.js";
import type { Candidate, Slot } from "./space.js";

/** The structure of a solution. It is the mode's saved state. */
export interface Blueprint {
  outline: Outline;
  /** By the layer's name in the result. */
  formats: Record<string, IntFormat>;
}

export function blueprintOf(model: Model, slots: readonly Slot[], chosen: readonly Candidate[]): Blueprint {
  const layers = model.blocks.map(() => ({ heads: 0, kvHeads: 0, ffn: 0 }));
  for (const [index, { layer }] of slots.entries()) {
    const spec = chosen[index].part?.spec;
    if (spec?.kind === "attention") Object.assign(layers[layer], { heads: spec.heads, kvHeads: spec.kvHeads });
    if (spec?.kind === "ffn") layers[layer].ffn = spec.width;
  }
  const formats = slots.flatMap((slot, index) => {
    const prefix = layerPrefix(layers.slice(0, slot.layer).filter(isKept).length);
    const own = chosen[index].part ? slot.formats.get(chosen[index].precision) : undefined;
    return Object.entries(own ?? {}).map(([name, format]) => [prefix + name, format]);
  });
  return { outline: { layers }, formats: Object.fromEntries(formats) };
}

/** With no values. */
export function structureOf(model: Model, { outline, formats }: Blueprint): Model {
  return withFormats(outlineModel(model, outline), formats);
}

/** Runs another mode as a step of this one, in a stage of its own. */
async function runWithin<Config, State>(
  mode: Mode<Config, State>,
  model: Model,
  config: Config,
  context: ModeContext,
): Promise<Model> {
  const openStage: ModeContext["openStage"] = async (...inputs) =>
    context.namedStage(mode.name, config, await fingerprint(model), inputs);
  return (await mode.apply(model, config, { ...context, openStage })).model;
}

export async function realize(
  model: Model,
  { outline: { layers }, formats }: Blueprint,
  context: ModeContext,
): Promise<Model> {
  let result = model;
  if (hashOf(layers) !== hashOf(sizesOf(model))) {
    const sizes = { ffn_size: layers.map(({ ffn }) => ffn), kv_heads: layers.map(({ kvHeads }) => kvHeads) };
    result = await runWithin(prune, result, pruneSchema.parse(sizes), context);
  }
  if (Object.keys(formats).length === 0) return result;
  const names = linearSets(result)
    .flat()
    .map(({ name }) => name);
  const overrides = Object.entries(formats).map(([name, { bits, groupSize }]) => [
    name,
    { scheme: `w${bits}a16`, group_size: groupSize },
  ]);
  const config = quantizeSchema.parse({
    ignore: names.filter((name) => !formats[name]),
    overrides: Object.fromEntries(overrides),
  });
  return runWithin(quantize, result, config, context);
}
