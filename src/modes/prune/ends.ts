/** Cutting residual channels from the embedding and the head. */
import { HEAD_WEIGHT, isTied, type LanguageModel } from "../../model/language-model.js";
import { makeSubBlock } from "../../model/sub-block.js";
import { floatDTypeOf, readFloats, type Weight, weightOf } from "../../model/weight.js";
import { narrow } from "../../tensor/float-formats.js";
import { takeColumns } from "../../tensor/layout.js";
import { narrowNorm } from "./draft.js";

/** A table that is cut as it is read. */
function narrowTable(table: Weight, channels: readonly number[]): Weight {
  return {
    shape: [table.shape[0], channels.length],
    encoding: table.encoding,
    read: async (rows) => narrow(takeColumns(await readFloats(table, rows), channels), floatDTypeOf(table)),
  };
}

export async function narrowEnds(
  model: LanguageModel,
  channels: readonly number[],
  energy: readonly number[],
): Promise<Pick<LanguageModel, "embedding" | "head">> {
  const { spec, weights, ports } = model.head;
  const embedding = narrowTable(model.embedding, channels);
  const table = isTied(model) ? embedding : narrowTable(weights[HEAD_WEIGHT], channels);
  const gains = weights[ports.norm.weight];
  const norm = weightOf(
    narrow(narrowNorm(await readFloats(gains), ports.norm.offset, channels, energy), floatDTypeOf(gains)),
  );
  return {
    embedding,
    head: makeSubBlock({ ...spec, hiddenSize: channels.length }, (name) => (name === HEAD_WEIGHT ? table : norm)),
  };
}
