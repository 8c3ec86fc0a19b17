/** The structure of a pruned model, as plain data. It is the mode's saved state. */
import { HEAD_WEIGHT, isTied, type LanguageModel, layerPrefix } from "../../model/language-model.js";
import {
  counterpart,
  linearSpec,
  makeSubBlock,
  type Role,
  roleOf,
  type SubBlock,
  type SubBlockSpec,
} from "../../model/sub-block.js";
import { placeholder } from "../../model/weight.js";

/** 0 stands for a sub-block that is not there. */
export interface LayerSizes {
  readonly heads: number;
  readonly kvHeads: number;
  /** Of the FFN, or of each expert. */
  readonly ffn: number;
  /** Absent for a plain FFN. */
  readonly experts?: number;
  /** The attention's place holds a Mamba, which stays or goes whole. */
  readonly mamba?: boolean;
  /** The places that hold a linear replacement; their sizes are 0. Absent when there is none. */
  readonly linear?: readonly Role[];
}

export type Dimension = "heads" | "kvHeads" | "ffn";

export interface Outline {
  /** For each layer of the model before. One with neither sub-block is dropped. */
  readonly layers: readonly LayerSizes[];
  /** The residual channels that are kept, rising. Absent when all are. */
  readonly channels?: readonly number[];
}

/** Of a layer with these sub-blocks. */
export function layerSizes(specs: readonly SubBlockSpec[]): LayerSizes {
  let sizes: LayerSizes = { heads: 0, kvHeads: 0, ffn: 0 };
  for (const spec of specs) {
    if (spec.kind === "attention") sizes = { ...sizes, heads: spec.heads, kvHeads: spec.kvHeads };
    if (spec.kind === "mamba") sizes = { ...sizes, mamba: true };
    if (spec.kind === "ffn") sizes = { ...sizes, ffn: spec.width };
    if (spec.kind === "moe") sizes = { ...sizes, ffn: spec.width, experts: spec.experts };
  }
  return withLinear(
    sizes,
    specs.flatMap((spec) => (spec.kind === "linear" ? [spec.role] : [])),
  );
}

export function sizesOf(model: LanguageModel): LayerSizes[] {
  return model.blocks.map(({ parts }) => layerSizes(parts.map(({ spec }) => spec)));
}

/** The same layer with linear replacements in just these places. */
export function withLinear({ heads, kvHeads, ffn, experts, mamba }: LayerSizes, linear: readonly Role[]): LayerSizes {
  return {
    ...(linear.includes("attention") ? { heads: 0, kvHeads: 0 } : { heads, kvHeads, ...(mamba && { mamba }) }),
    ...(linear.includes("ffn") ? { ffn: 0 } : { ffn, ...(experts && { experts }) }),
    ...(linear.length > 0 && { linear: linear.toSorted() }),
  };
}

export const isKept = ({ heads, ffn, linear, mamba }: LayerSizes): boolean =>
  heads > 0 || ffn > 0 || linear !== undefined || mamba === true;

/** Whether the model has the layers and the channels that the outline speaks of. */
export function fits({ layers, channels = [] }: Outline, { blocks, head }: LanguageModel): boolean {
  return layers.length === blocks.length && channels.every((channel) => channel < head.spec.hiddenSize);
}

/** Undefined for a sub-block that is removed. */
export function specAfter(spec: SubBlockSpec, { layers, channels }: Outline, layer: number): SubBlockSpec | undefined {
  const hiddenSize = channels?.length ?? spec.hiddenSize;
  const { heads, kvHeads, ffn, linear, experts, mamba } = layers[layer];
  const role = linear?.find((own) => own === roleOf(spec));
  if (role) return linearSpec(role, { ...spec, hiddenSize });
  if (spec.kind === "attention") return heads > 0 ? { ...spec, hiddenSize, heads, kvHeads } : undefined;
  if (spec.kind === "mamba") return mamba ? { ...spec, hiddenSize } : undefined;
  if (spec.kind === "moe") return ffn > 0 && experts ? { ...spec, hiddenSize, width: ffn, experts } : undefined;
  return spec.kind === "ffn" && ffn > 0 ? { ...spec, hiddenSize, width: ffn } : undefined;
}

/** Puts the kept layers' sub-blocks together, numbered anew, and notes where they came from. */
export function assemblePruned(
  before: LanguageModel,
  outline: Outline,
  kept: readonly (readonly SubBlock[])[],
  ends: Pick<LanguageModel, "embedding" | "head">,
): LanguageModel {
  const earlier = before.lineage;
  const layers = outline.layers.flatMap((sizes, index) => (isKept(sizes) ? [earlier?.layers[index] ?? index] : []));
  const channels = outline.channels?.map((index) => earlier?.channels?.[index] ?? index) ?? earlier?.channels;
  const blocks = kept.map((parts, index) => ({ prefix: layerPrefix(index), parts }));
  return { ...before, ...ends, blocks, lineage: { layers, channels } };
}

/** The model's structure after pruning, with no values. */
export function outlineModel(model: LanguageModel, outline: Outline): LanguageModel {
  const reshape = <Spec extends SubBlockSpec>(part: SubBlock, spec: Spec): SubBlock<Spec> =>
    makeSubBlock(spec, (name, shape) => placeholder(shape, counterpart(part, name).encoding));
  const kept = model.blocks.flatMap(({ parts }, layer) => {
    const specs = parts.map(({ spec }) => specAfter(spec, outline, layer));
    return isKept(outline.layers[layer]) ? [specs.flatMap((spec, i) => (spec ? [reshape(parts[i], spec)] : []))] : [];
  });
  const head = reshape(model.head, {
    ...model.head.spec,
    hiddenSize: outline.channels?.length ?? model.head.spec.hiddenSize,
  });
  const table = head.weights[HEAD_WEIGHT];
  const embedding = isTied(model) ? table : placeholder(table.shape, model.embedding.encoding);
  return assemblePruned(model, outline, kept, { embedding, head });
}
