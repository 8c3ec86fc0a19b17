import { type LanguageModel, partOf } from "../model/language-model.js";
import type { Block } from "../model/model.js";
import { roleOf, type SubBlock } from "../model/sub-block.js";
import { describeEncoding, weightBytes } from "../model/weight.js";
import type { LayerChange, LayerShape } from "./types.js";

function formatOf({ sites, weights }: SubBlock): string {
  const linear = sites.flatMap(({ layers }) => layers.map((layer) => weights[`${layer}.weight`]));
  return [...new Set(linear.map(({ encoding }) => describeEncoding(encoding)))].join(" + ");
}

const nameOf = (spec: SubBlock["spec"]): string => (spec.kind === "linear" ? `linear ${roleOf(spec)}` : spec.kind);

function shapeOf(block: Block): LayerShape {
  const attention = partOf(block, "attention")?.spec;
  const moe = partOf(block, "moe");
  const weights = block.parts.flatMap((part) => Object.values(part.weights));
  return {
    heads: attention?.heads ?? 0,
    kv_heads: attention?.kvHeads ?? 0,
    ffn_width: (partOf(block, "ffn") ?? moe)?.spec.width ?? 0,
    ...(moe && { experts: moe.spec.experts }),
    parts: block.parts.map(({ spec }) => nameOf(spec)),
    formats: Object.fromEntries(block.parts.map((part) => [nameOf(part.spec), formatOf(part)])),
    weight_bytes: weights.reduce((sum, weight) => sum + weightBytes(weight), 0),
  };
}

/** What each layer of `before` became. The lineage of `after` must count in `before`. */
export function layerChanges(before: LanguageModel, after: LanguageModel): LayerChange[] {
  return before.blocks.map((block, layer) => {
    const kept = after.blocks[after.lineage?.layers.indexOf(layer) ?? layer];
    return { layer, before: shapeOf(block), after: kept ? shapeOf(kept) : null };
  });
}
