import { InputError } from "../core/errors.js";
import type { JsonObject } from "../core/json.js";
import { elementCount, type Shape, sameShape } from "../tensor/tensor.js";
import {
  type AttentionSpec,
  type FfnSpec,
  type HeadSpec,
  type LayerSpec,
  makeSubBlock,
  type Role,
  type SubBlock,
} from "./sub-block.js";
import { type Weight, weightBytes } from "./weight.js";

/** A mode that was applied: its settings, and what its `restore` needs to rebuild the structure with no data. */
export interface ModeRecord {
  readonly mode: string;
  readonly config: unknown;
  readonly state: unknown;
}

/** The unit of streaming: only one block's weights need to be in memory. */
export interface Block {
  /** What the names of its weights start with in a checkpoint, the dot included. */
  readonly prefix: string;
  /** Applied in order. A sub-block that does nothing is left out. */
  readonly parts: readonly SubBlock[];
}

/** Where a model came from. Exports take the tokenizer from there, and the config keys that no mode changes. */
export interface Origin {
  readonly folder: string;
  readonly config: JsonObject;
  /** The `model_type`. */
  readonly family: string;
  readonly contextLength: number;
}

/** Where a pruned model's layers and residual channels were in the model that it came from. */
export interface Lineage {
  /** For each block, rising. */
  readonly layers: readonly number[];
  /** For each channel, rising. Absent when all were kept. */
  readonly channels?: readonly number[];
}

/** A model as modes see it. It never changes: a mode returns a new one that shares the weights that it left alone. */
export interface Model {
  /** Oldest first. */
  readonly history: readonly ModeRecord[];
  /** @internal */
  readonly embedding: Weight;
  /** @internal Each block has shapes of its own. */
  readonly blocks: readonly Block[];
  /** @internal With tied embeddings, its `lm_head.weight` is the very object that `embedding` is. */
  readonly head: SubBlock<HeadSpec>;
  /** @internal */
  readonly origin: Origin;
  /** @internal Absent while the model has every layer and channel of the one that was loaded. */
  readonly lineage?: Lineage;
}

/** A model's structure, as a family reads it from a config. */
export interface Architecture {
  readonly layers: readonly (readonly LayerSpec[])[];
  readonly head: HeadSpec;
  readonly tied: boolean;
  readonly contextLength: number;
}

export const EMBEDDING_WEIGHT = "model.embed_tokens.weight";
export const HEAD_WEIGHT = "lm_head.weight";

export function layerPrefix(index: number): string {
  return `model.layers.${index}.`;
}

export function assembleModel(
  { layers, head, tied }: Architecture,
  weightFor: (name: string, shape: Shape) => Weight,
  origin: Origin,
  history: readonly ModeRecord[] = [],
): Model {
  const embedding = weightFor(EMBEDDING_WEIGHT, [head.vocabSize, head.hiddenSize]);
  const blocks = layers.map((specs, index) => {
    const prefix = layerPrefix(index);
    return { prefix, parts: specs.map((spec) => makeSubBlock(spec, (name, shape) => weightFor(prefix + name, shape))) };
  });
  const headWeight = (name: string, shape: Shape): Weight =>
    tied && name === HEAD_WEIGHT ? embedding : weightFor(name, shape);
  return { history, embedding, blocks, head: makeSubBlock(head, headWeight), origin };
}

/** The blocks, and then the head as one more. */
export function blocksAndHead(model: Model): Block[] {
  return [...model.blocks, { prefix: "", parts: [model.head] }];
}

export function isTied(model: Model): boolean {
  return model.head.weights[HEAD_WEIGHT] === model.embedding;
}

export function partOf(block: Block, kind: "attention"): SubBlock<AttentionSpec> | undefined;
export function partOf(block: Block, kind: "ffn"): SubBlock<FfnSpec> | undefined;
export function partOf(block: Block, kind: string): SubBlock | undefined {
  return block.parts.find((part) => part.spec.kind === kind);
}

/** The places in which the block has a linear replacement. */
export function linearRoles({ parts }: Block): Role[] {
  return parts.flatMap(({ spec }) => (spec.kind === "linear" ? [spec.role] : []));
}

/** Every weight by its name in a checkpoint. A tied head is not listed again. */
export function weightsOf(model: Model): Map<string, Weight> {
  const weights = new Map([[EMBEDDING_WEIGHT, model.embedding]]);
  for (const { prefix, parts } of blocksAndHead(model)) {
    for (const part of parts)
      for (const [name, weight] of Object.entries(part.weights)) weights.set(prefix + name, weight);
  }
  if (isTied(model)) weights.delete(HEAD_WEIGHT);
  return weights;
}

/**
 * The model with some weights replaced by others of the same shape. A tied head follows the embedding, unless it is
 * replaced itself, which unties it.
 */
export function withWeights(model: Model, replacements: ReadonlyMap<string, Weight>): Model {
  const current = weightsOf(model).set(HEAD_WEIGHT, model.head.weights[HEAD_WEIGHT]);
  for (const [name, { shape }] of replacements) {
    const expected = current.get(name)?.shape;
    if (!expected) throw new InputError(`The model has no weight named ${name}. weightsOf(model) lists the names.`);
    if (!sameShape(shape, expected)) throw new InputError(`${name} must have the shape [${expected}], not [${shape}].`);
  }
  const embedding = replacements.get(EMBEDDING_WEIGHT) ?? model.embedding;
  const replace = <Part extends SubBlock>(prefix: string, part: Part): Part => {
    const entries = Object.entries(part.weights).map(([name, weight]) => [
      name,
      replacements.get(prefix + name) ?? (weight === model.embedding ? embedding : weight),
    ]);
    return { ...part, weights: Object.fromEntries(entries) };
  };
  const blocks = model.blocks.map(({ prefix, parts }) => ({
    prefix,
    parts: parts.map((part) => replace(prefix, part)),
  }));
  return { ...model, embedding, blocks, head: replace("", model.head) };
}

export interface LinearLayer {
  /** The module's name in a checkpoint: "model.layers.0.mlp.up_proj". */
  readonly name: string;
  readonly weight: Weight;
}

/** The linear layers, the head included, in the sets that share an input. */
export function linearSets(model: Model): LinearLayer[][] {
  return blocksAndHead(model).flatMap(({ prefix, parts }) =>
    parts.flatMap(({ sites, weights }) =>
      sites.map(({ layers }) => layers.map((layer) => ({ name: prefix + layer, weight: weights[`${layer}.weight`] }))),
    ),
  );
}

export interface ModelSize {
  parameters: number;
  weight_bytes: number;
}

/** A tied tensor counts once. */
export function sizeOf(model: Model): ModelSize {
  const weights = [...weightsOf(model).values()];
  return {
    parameters: weights.reduce((sum, { shape }) => sum + elementCount(shape), 0),
    weight_bytes: weights.reduce((sum, weight) => sum + weightBytes(weight), 0),
  };
}

/** The keys and values that each token adds to the KV cache. */
export function kvValuesPerToken(model: Model): number {
  const specs = model.blocks.flatMap((block) => partOf(block, "attention")?.spec ?? []);
  return specs.reduce((sum, { kvHeads, headDim }) => sum + 2 * kvHeads * headDim, 0);
}
