/**
 * Small all-zero sub-blocks, for two gaps that llama.cpp's `deci` cannot have. It skips a layer with no FFN whole, its
 * attention included; and it takes the size of a head from the first layer, which so must have heads.
 */
import type { LanguageModel } from "../../../model/language-model.js";
import type { Block } from "../../../model/model.js";
import { type AttentionSpec, closingSite, makeSubBlock, roleOf, type SubBlock } from "../../../model/sub-block.js";
import { readFloats, type Weight, weightOf } from "../../../model/weight.js";
import { elementCount, type Shape } from "../../../tensor/tensor.js";

/** The narrowest that every backend of llama.cpp multiplies. */
const WIDTH = 32;

function zeros(_name: string, shape: Shape): Weight {
  const read: Weight["read"] = (rows) =>
    weightOf({ dtype: "float16", shape, data: new Uint16Array(elementCount(shape)) }).read(rows);
  return { shape, encoding: { kind: "float", dtype: "float16" }, read };
}

export function withStandIns(model: LanguageModel, attention: AttentionSpec): LanguageModel {
  const { hiddenSize, normEpsilon } = attention;
  const bias = model.origin.config.mlp_bias === true;
  const ffn = { kind: "ffn", hiddenSize, normEpsilon, width: WIDTH, bias } as const;
  const blocks = model.blocks.map(({ prefix, parts }, layer): Block => {
    const lacks = (role: string): boolean => !parts.some(({ spec }) => roleOf(spec) === role);
    const before =
      layer === 0 && lacks("attention") ? [makeSubBlock({ ...attention, heads: 1, kvHeads: 1 }, zeros)] : [];
    const after = lacks("ffn") ? [makeSubBlock(ffn, zeros)] : [];
    return { prefix, parts: [...before, ...parts, ...after] };
  });
  return { ...model, blocks };
}

async function isStandIn(part: SubBlock): Promise<boolean> {
  const { spec, weights } = part;
  if (!(spec.kind === "ffn" ? spec.width === WIDTH : spec.kind === "attention" && spec.heads === 1)) return false;
  const [closing] = closingSite(part).layers;
  for (const weight of [weights[`${closing}.weight`], weights[`${closing}.bias`]]) {
    if (weight && (await readFloats(weight)).data.some((value) => value !== 0)) return false;
  }
  return true;
}

export async function withoutStandIns(model: LanguageModel): Promise<LanguageModel> {
  const blocks: Block[] = [];
  for (const { prefix, parts } of model.blocks) {
    const idle = await Promise.all(parts.map(isStandIn));
    blocks.push({ prefix, parts: parts.filter((_, index) => !idle[index]) });
  }
  return { ...model, blocks };
}
