import { UnsupportedError } from "../../core/errors.js";
import { type LanguageModel, linearRoles } from "../../model/language-model.js";
import { isRoundingScale } from "../../model/roundings.js";
import { type LayerSpec, makeSubBlock, type SubBlock } from "../../model/sub-block.js";
import { SINKS } from "../../model/sub-blocks/attention.js";
import { type Encoding, floatDTypeOf, type Weight, weightLike } from "../../model/weight.js";
import { type Shape, sameShape } from "../../tensor/tensor.js";
import { architectureOf, plainConfig } from "../hf/config.js";
import { paddedShape, placeHeads } from "./shape.js";
import { extended, spreadWeight, zeroWeight } from "./weight.js";

function padPart(part: SubBlock, spec: LayerSpec): SubBlock {
  const heads = part.spec.kind === "attention" && spec.kind === "attention" ? placeHeads(part.spec, spec) : undefined;
  return makeSubBlock(spec, (name, shape): Weight => {
    const weight = part.weights[name];
    if (isRoundingScale(name)) return weight;
    const [rows, columns] = shape.map((size, axis) => extended(weight.shape[axis], size));
    if (heads && name.includes("q_proj")) return spreadWeight(weight, heads.queries, columns);
    if (heads && name === SINKS) return spreadWeight(weight, heads.heads);
    if (heads && /[kv]_proj/.test(name)) return spreadWeight(weight, heads.keys, columns);
    if (heads && name.endsWith("o_proj.weight")) return spreadWeight(weight, rows, heads.queries);
    return sameShape(weight.shape, shape) ? weight : spreadWeight(weight, rows, columns);
  });
}

/** A model that computes the same logits, and whose layers all have one shape that transformers accepts. */
export function padModel(model: LanguageModel): LanguageModel {
  const replaced = model.blocks.findIndex((block) => linearRoles(block).length > 0);
  if (replaced >= 0) {
    throw new UnsupportedError(
      `No stock ${model.origin.family} can hold the linear replacement in layer ${replaced}. Leave stock_architecture off.`,
    );
  }
  const { layers } = architectureOf(model, plainConfig(model, paddedShape(model)));
  const parts = model.blocks.flatMap((block) => block.parts);
  // An absent part is stored like the same part of another layer, so that a quantized model stays quantized.
  const zeros = (name: string, shape: Shape): Weight => {
    if (isRoundingScale(name))
      return weightLike(parts.find(({ weights }) => name in weights)?.weights[name] as Weight, Float32Array.of(1));
    const plain: Encoding = { kind: "float", dtype: floatDTypeOf(model.embedding) };
    return zeroWeight(shape, parts.find(({ weights }) => name in weights)?.weights[name].encoding ?? plain);
  };
  const blocks = model.blocks.map((block, layer) => ({
    ...block,
    parts: layers[layer].map((spec) => {
      const part = block.parts.find((own) => own.spec.kind === spec.kind);
      if (part?.spec.kind === "moe" && spec.kind === "moe" && part.spec.experts !== spec.experts) {
        throw new UnsupportedError(
          `stock_architecture cannot pad the ${part.spec.experts} experts of layer ${layer} to ${spec.experts}, as the ` +
            "router would pick the empty ones. Keep as many in every layer, or leave stock_architecture off.",
        );
      }
      return part ? padPart(part, spec) : makeSubBlock(spec, zeros);
    }),
  }));
  return { ...model, blocks };
}
