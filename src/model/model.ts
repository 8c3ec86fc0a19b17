import { InputError } from "../core/errors.js";
import { elementCount, sameShape } from "../tensor/tensor.js";
import { blocksAndHead, EMBEDDING_WEIGHT, HEAD_WEIGHT, isTied, type LanguageModel } from "./language-model.js";
import type { Network } from "./network.js";
import type { Part } from "./part.js";
import { isRoundingScale } from "./roundings.js";
import type { SubBlock } from "./sub-block.js";
import { type Weight, weightBytes } from "./weight.js";

/** A mode that was applied: its settings, and what its `restore` needs to rebuild the structure with no data. */
export interface ModeRecord {
  readonly mode: string;
  readonly config: unknown;
  readonly state: unknown;
}

/** The unit of streaming: only one block's weights need to be in memory. */
export interface Block<P extends Part = SubBlock> {
  /** What the names of its weights start with in a checkpoint, the dot included. */
  readonly prefix: string;
  /** Applied in order. A sub-block that does nothing is left out. */
  readonly parts: readonly P[];
}

/** A model as modes see it. It never changes: a mode returns a new one that shares the weights that it left alone. */
export type Model = LanguageModel | Network;

/** Everything that holds weights, but for an embedding. */
export function allBlocks(model: Model): readonly Block<Part>[] {
  return model.kind === "language" ? blocksAndHead(model) : model.blocks;
}

/** Every weight by its name in a checkpoint. A tied head is not listed again. */
export function weightsOf(model: Model): Map<string, Weight> {
  const weights = new Map(model.kind === "language" ? [[EMBEDDING_WEIGHT, model.embedding]] : []);
  for (const { prefix, parts } of allBlocks(model)) {
    for (const part of parts)
      for (const [name, weight] of Object.entries(part.weights)) weights.set(prefix + name, weight);
  }
  if (model.kind === "language" && isTied(model)) weights.delete(HEAD_WEIGHT);
  return weights;
}

/**
 * The model with some weights replaced by others of the same shape. A tied head follows the embedding, unless it is
 * replaced itself, which unties it.
 */
export function withWeights<M extends Model>(model: M, replacements: ReadonlyMap<string, Weight>): M {
  const language = model.kind === "language" ? (model as LanguageModel) : undefined;
  const current = weightsOf(model);
  if (language) current.set(HEAD_WEIGHT, language.head.weights[HEAD_WEIGHT]);
  for (const [name, { shape }] of replacements) {
    const expected = current.get(name)?.shape;
    if (!expected) throw new InputError(`The model has no weight named ${name}. weightsOf(model) lists the names.`);
    if (!sameShape(shape, expected)) throw new InputError(`${name} must have the shape [${expected}], not [${shape}].`);
  }
  const embedding = replacements.get(EMBEDDING_WEIGHT) ?? language?.embedding;
  const replace = (prefix: string, part: Part): Part => {
    const entries = Object.entries(part.weights).map(([name, weight]) => [
      name,
      replacements.get(prefix + name) ?? (weight === language?.embedding ? embedding : weight),
    ]);
    return { ...part, weights: Object.fromEntries(entries) };
  };
  const blocks = model.blocks.map(({ prefix, parts }) => ({
    prefix,
    parts: parts.map((part) => replace(prefix, part)),
  }));
  return { ...model, blocks, ...(language && { embedding, head: replace("", language.head) }) };
}

export interface ModelSize {
  parameters: number;
  weight_bytes: number;
}

/** A tied tensor counts once. */
export function sizeOf(model: Model): ModelSize {
  const weights = [...weightsOf(model)];
  return {
    parameters: weights.reduce((sum, [name, { shape }]) => sum + (isRoundingScale(name) ? 0 : elementCount(shape)), 0),
    weight_bytes: weights.reduce((sum, [, weight]) => sum + weightBytes(weight), 0),
  };
}

/** The weights' bytes without a language model's embedding and head. */
export function blockBytes(model: Model): number {
  const weights = model.blocks.flatMap(({ parts }): Weight[] => parts.flatMap((part) => Object.values(part.weights)));
  return weights.reduce((sum, weight) => sum + weightBytes(weight), 0);
}

/** Whether its zeros are there on purpose, and must stay. */
export function isSparse({ history }: Model): boolean {
  return history.some(({ mode }) => mode === "sparsify");
}
