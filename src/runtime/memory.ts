/** What running a model holds in memory, from shapes alone. Plans add these up. */

import { HEAD_WEIGHT, type LanguageModel } from "../model/language-model.js";
import { sizeOf } from "../model/model.js";
import type { SubBlock } from "../model/sub-block.js";
import { elementCount } from "../tensor/tensor.js";
import { decodingRows, SCORING_TOKENS, sequenceBytes } from "./model-runner.js";
import { logitRows } from "./runner.js";
import { BATCH_TOKENS } from "./stream.js";

/** A sub-block's weights in float32. */
export function partBytes({ weights }: SubBlock): number {
  return Object.values(weights).reduce((sum, { shape }) => sum + 4 * elementCount(shape), 0);
}

/** How many values a token has inside the sub-block. */
function innerValues({ spec }: SubBlock, seqLen: number): number {
  switch (spec.kind) {
    case "attention":
      return spec.heads * ((spec.sinks ? 3 : 1) * seqLen + 4 * spec.headDim);
    case "ffn":
      return 4 * spec.width;
    case "moe":
      return 4 * (spec.perToken * (spec.width + spec.hiddenSize) + (spec.sharedWidth ?? 0));
    case "mamba":
      return spec.heads * (3 * seqLen + 8 * spec.headDim);
    default:
      return 0;
  }
}

/** The engine's intermediate values while one batch goes through a sub-block. */
export function batchMemory(part: SubBlock, seqLen: number, tokens = Math.max(BATCH_TOKENS, seqLen)): number {
  return 4 * tokens * (innerValues(part, seqLen) + 4 * part.spec.hiddenSize);
}

/** Training these sub-blocks as one unit: what stays between steps, and what a step needs on top. */
export function trainingMemory(
  parts: readonly SubBlock[],
  batchSize: number,
  seqLen: number,
): { held: number; working: number } {
  const weights = parts.reduce((sum, part) => sum + partBytes(part), 0);
  const activations = parts.reduce((sum, part) => sum + batchMemory(part, seqLen, batchSize * seqLen), 0);
  // Values, gradients and two moments; then the copies that the engine makes of them, until they are collected.
  return { held: 4 * weights, working: 4 * weights + 4 * activations };
}

/** A forward pass. */
export function widestPart(model: LanguageModel, seqLen: number): number {
  const parts = model.blocks.flatMap((block) => block.parts);
  return Math.max(0, ...parts.map((part) => 1.5 * partBytes(part) + batchMemory(part, seqLen)));
}

/** Continuing `prompts` sequences up to `length` tokens. */
export function decodingMemory(model: LanguageModel, prompts: number, length: number, cacheBytes: number): number {
  const rows = Math.min(prompts, decodingRows(model, length));
  const weights = Math.min(cacheBytes, 4 * sizeOf(model).parameters);
  return weights + rows * (sequenceBytes(model, length) + 16 * model.head.spec.vocabSize) + widestPart(model, length);
}

/** Giving the logits of `prompts` sequences of `length` tokens. */
export function scoringMemory(model: LanguageModel, prompts: number, length: number, cacheBytes: number): number {
  const { vocabSize, hiddenSize } = model.head.spec;
  const head = Math.min(cacheBytes, 4 * elementCount(model.head.weights[HEAD_WEIGHT].shape));
  const stream = 4 * Math.min(prompts * length, SCORING_TOKENS + length) * 2 * hiddenSize;
  // A chunk of logits and the engine's copy of it, and those of the chunk before until they are collected.
  return stream + head + 4 * 4 * logitRows(vocabSize) * vocabSize + widestPart(model, length);
}
