import { linearRoles, type Model } from "../../model/model.js";
import { type Dimension, sizesOf } from "./outline.js";

/** "FFN 1536 → 1152, layers 30 → 24" */
export function describeChanges(before: Model, after: Model): string[] {
  const sizes = (key: Dimension) => (model: Model) => {
    const present = sizesOf(model)
      .map((own) => own[key])
      .filter(Boolean);
    const [least, most] = [Math.min(...present), Math.max(...present)];
    return present.length === 0 ? "none" : least === most ? `${least}` : `${least} to ${most}`;
  };
  const count = (key: Dimension) => (model: Model) => sizesOf(model).filter((own) => own[key]).length;
  const depthChanges = before.blocks.length !== after.blocks.length;
  const whole = (model: Model): boolean => sizesOf(model).every(({ heads, ffn }) => heads && ffn);
  const measures: Record<string, (model: Model) => string | number> = {
    FFN: sizes("ffn"),
    "query heads": sizes("heads"),
    "KV heads": sizes("kvHeads"),
    "hidden size": ({ head }) => head.spec.hiddenSize,
    "linear replacements": ({ blocks }) => blocks.flatMap(linearRoles).length,
    layers: ({ blocks }) => blocks.length,
    ...(depthChanges && whole(after) ? {} : { "attention sub-blocks": count("heads"), "FFN sub-blocks": count("ffn") }),
  };
  return Object.entries(measures).flatMap(([name, of]) =>
    of(before) === of(after) ? [] : [`${name} ${of(before)} → ${of(after)}`],
  );
}
