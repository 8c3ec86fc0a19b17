import type { JsonObject } from "../core/json.js";
import type { Shape } from "../tensor/tensor.js";
import type { Block, ModeRecord } from "./model.js";
import {
  type AttentionSpec,
  type FfnSpec,
  type HeadSpec,
  type LayerSpec,
  type MambaSpec,
  type MoeSpec,
  makeSubBlock,
  type Role,
  type SubBlock,
} from "./sub-block.js";
import { stateValues } from "./sub-blocks/mamba.js";
import { ROUTER } from "./sub-blocks/moe.js";
import type { Weight } from "./weight.js";

/** Where a model came from. Exports take the tokenizer from there, and the config keys that no mode changes. */
export interface Origin {
  readonly folder: string;
  /** The GGUF file, for a model that came from one. `folder` then holds the config and tokenizer derived from it. */
  readonly file?: string;
  readonly config: JsonObject;
  /** The Python files in `folder` that define its class, where transformers has none. */
  readonly code?: readonly string[];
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

/** A decoder of a known family. */
export interface LanguageModel {
  readonly kind: "language";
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
): LanguageModel {
  const embedding = weightFor(EMBEDDING_WEIGHT, [head.vocabSize, head.hiddenSize]);
  const blocks = layers.map((specs, index) => {
    const prefix = layerPrefix(index);
    return { prefix, parts: specs.map((spec) => makeSubBlock(spec, (name, shape) => weightFor(prefix + name, shape))) };
  });
  const headWeight = (name: string, shape: Shape): Weight =>
    tied && name === HEAD_WEIGHT ? embedding : weightFor(name, shape);
  return { kind: "language", history, embedding, blocks, head: makeSubBlock(head, headWeight), origin };
}

/** The blocks, and then the head as one more. */
export function blocksAndHead(model: LanguageModel): Block[] {
  return [...model.blocks, { prefix: "", parts: [model.head] }];
}

export function isTied(model: LanguageModel): boolean {
  return model.head.weights[HEAD_WEIGHT] === model.embedding;
}

export function partOf(block: Block, kind: "attention"): SubBlock<AttentionSpec> | undefined;
export function partOf(block: Block, kind: "ffn"): SubBlock<FfnSpec> | undefined;
export function partOf(block: Block, kind: "moe"): SubBlock<MoeSpec> | undefined;
export function partOf(block: Block, kind: "mamba"): SubBlock<MambaSpec> | undefined;
export function partOf(block: Block, kind: string): SubBlock | undefined {
  return block.parts.find((part) => part.spec.kind === kind);
}

/** The places in which the block has a linear replacement. */
export function linearRoles({ parts }: Block): Role[] {
  return parts.flatMap(({ spec }) => (spec.kind === "linear" ? [spec.role] : []));
}

export interface LinearLayer {
  /** The module's name in a checkpoint: "model.layers.0.mlp.up_proj". */
  readonly name: string;
  readonly weight: Weight;
}

/** The linear layers, the head included, in the sets that share an input. */
export function linearSets(model: LanguageModel): LinearLayer[][] {
  return blocksAndHead(model).flatMap(({ prefix, parts }) =>
    parts.flatMap(({ sites, weights }) =>
      sites.map(({ layers }) => layers.map((layer) => ({ name: prefix + layer, weight: weights[`${layer}.weight`] }))),
    ),
  );
}

/** @internal The routers' names. They are linear layers in no site, so nothing quantizes them. */
export function routerNames({ blocks }: LanguageModel): string[] {
  return blocks.flatMap((block) => (partOf(block, "moe") ? [block.prefix + ROUTER] : []));
}

/** @internal The recurrent state of one sequence, however long. */
export function stateValuesPerSequence({ blocks }: LanguageModel): number {
  return blocks
    .flatMap((block) => partOf(block, "mamba")?.spec ?? [])
    .reduce((sum, spec) => sum + stateValues(spec), 0);
}

/** The keys and values that each token adds to the KV cache. */
export function kvValuesPerToken(model: LanguageModel): number {
  const specs = model.blocks.flatMap((block) => partOf(block, "attention")?.spec ?? []);
  return specs.reduce((sum, { kvHeads, headDim }) => sum + 2 * kvHeads * headDim, 0);
}
