/** Decides, for every format alike, how a model's shapes are written. */
import { formatCount } from "../core/units.js";
import { type LanguageModel, layerPrefix } from "../model/language-model.js";
import { sizeOf } from "../model/model.js";
import type { ExportOptions, Layout } from "./exporter.js";
import { familyOfModel, isStock, keepsShapes, largestShape, requireDescribable, specsOf } from "./hf/config.js";
import { padModel } from "./padding/model.js";

export interface Arrangement {
  /** The model to write. */
  model: LanguageModel;
  layout: Layout;
}

export function arrange(given: LanguageModel, { stockArchitecture = false }: ExportOptions): Arrangement {
  // Runtimes find a layer's weights by its position, whatever it was before others were dropped.
  const model = { ...given, blocks: given.blocks.map((block, index) => ({ ...block, prefix: layerPrefix(index) })) };
  requireDescribable(model);
  if (isStock(model)) return { model, layout: "stock" };
  return stockArchitecture ? { model: padModel(model), layout: "padded" } : { model, layout: "block_configs" };
}

/** Nothing for a model that kept its shapes. `advice` says what `block_configs` mean in this format. */
export function layoutNotes(
  format: string,
  given: LanguageModel,
  { model, layout }: Arrangement,
  advice: string,
): string[] {
  const subject = `The ${format} export`;
  if (layout === "block_configs")
    return [`${subject} has block_configs, as no plain config fits its shapes. ${advice}`];
  const family = familyOfModel(model).modelType;
  if (layout === "stock") {
    if (family === model.origin.family && keepsShapes(model)) return [];
    return [`${subject} is a stock ${family} with the new sizes, so it needs no custom code.`];
  }
  const { heads, kvHeads } = largestShape(model);
  const width = Math.max(
    0,
    ...specsOf(model).flatMap((specs) => specs.map((spec) => ("width" in spec ? spec.width : 0))),
  );
  const [before, after] = [given, model].map((each) => formatCount(sizeOf(each).parameters));
  return [
    `${subject} is padded with zeros to a stock ${family} (${heads} heads, ${kvHeads} KV heads, FFN ${width}). ` +
      `It computes the same with no custom code, but holds ${after} parameters in place of ${before}.`,
  ];
}
