import { type LanguageModel, linearRoles } from "../../model/language-model.js";
import { type Dimension, sizesOf } from "./outline.js";

/** "FFN 1536 → 1152, layers 30 → 24" */
export function describeChanges(before: LanguageModel, after: LanguageModel): string[] {
  const sizes = (key: Dimension | "experts") => (model: LanguageModel) => {
    const present = sizesOf(model)
      .map((own) => own[key] ?? 0)
      .filter(Boolean);
    const [least, most] = [Math.min(...present), Math.max(...present)];
    return present.length === 0 ? "none" : least === most ? `${least}` : `${least} to ${most}`;
  };
  const count = (key: Dimension) => (model: LanguageModel) => sizesOf(model).filter((own) => own[key]).length;
  const depthChanges = before.blocks.length !== after.blocks.length;
  const whole = (model: LanguageModel): boolean => sizesOf(model).every(({ heads, ffn }) => heads && ffn);
  const measures: Record<string, (model: LanguageModel) => string | number> = {
    FFN: sizes("ffn"),
    experts: sizes("experts"),
    "query heads": sizes("heads"),
    "KV heads": sizes("kvHeads"),
    "hidden size": ({ head }) => head.spec.hiddenSize,
    "linear replacements": ({ blocks }) => blocks.flatMap(linearRoles).length,
    "Mamba sub-blocks": (model) => sizesOf(model).filter(({ mamba }) => mamba).length,
    layers: ({ blocks }) => blocks.length,
    ...(depthChanges && whole(after) ? {} : { "attention sub-blocks": count("heads"), "FFN sub-blocks": count("ffn") }),
  };
  return Object.entries(measures).flatMap(([name, of]) =>
    of(before) === of(after) ? [] : [`${name} ${of(before)} → ${of(after)}`],
  );
}
