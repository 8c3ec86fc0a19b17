/** The smallest plain shape that holds every layer, and where each head goes in it. */
import { UnsupportedError } from "../../core/errors.js";
import { formatList } from "../../core/units.js";
import { type LanguageModel, partOf } from "../../model/language-model.js";
import { type AttentionSpec, closingSite, type SubBlock } from "../../model/sub-block.js";
import { acceptsHeads, type LayerShape, largestShape } from "../hf/config.js";
import { groupSources, type Sources, ZERO } from "./weight.js";

type Heads = Pick<LayerShape, "heads" | "kvHeads">;

/** Past this many times the heads, the padded attention would cost more than any pruning saved. */
const MAX_GROWTH = 4;

export interface Placement {
  /** For each query head. */
  heads: Sources;
  /** For each row of the padded q_proj, and each column of o_proj. */
  queries: Sources;
  /** For each row of k_proj and v_proj. */
  keys: Sources;
}

/**
 * Query heads must stay with their KV head. A group that is too small is filled with zero heads, and one that is too
 * large is split over copies of its KV head. Undefined when the groups run out.
 */
export function placeHeads(from: AttentionSpec, to: Heads): Placement | undefined {
  const [size, room] = [from.heads / from.kvHeads, to.heads / to.kvHeads];
  const copies = Math.ceil(size / room);
  if (from.kvHeads * copies > to.kvHeads) return undefined;
  const groups = Array.from({ length: to.kvHeads }, (_, i) =>
    i < from.kvHeads * copies ? Math.floor(i / copies) : ZERO,
  );
  const heads = Array.from({ length: to.heads }, (_, i) => {
    const [group, member] = [groups[Math.floor(i / room)], i % (copies * room)];
    return group !== ZERO && member < size ? group * size + member : ZERO;
  });
  const channels = (head: number): number[] =>
    Array.from({ length: from.headDim }, (_, i) => (head === ZERO ? ZERO : head * from.headDim + i));
  return { heads, queries: heads.flatMap(channels), keys: groups.flatMap(channels) };
}

/** The layer that ends a sub-block is the only one whose inputs, and so whose groups, are padded. */
function closingLayer(part: SubBlock): { name: string; groupSize: number | null } {
  const [name] = closingSite(part).layers;
  const { encoding } = part.weights[`${name}.weight`];
  return { name, groupSize: encoding.kind === "float" ? null : encoding.groupSize };
}

/** Fewest weights first, and among equals the smallest KV cache. */
function headCandidates(least: number): Heads[] {
  const candidates: Heads[] = [];
  for (let heads = least; heads <= MAX_GROWTH * least; heads++) {
    for (let kvHeads = 1; kvHeads <= heads; kvHeads++) if (heads % kvHeads === 0) candidates.push({ heads, kvHeads });
  }
  return candidates.sort((a, b) => a.heads + a.kvHeads - (b.heads + b.kvHeads) || a.kvHeads - b.kvHeads);
}

function paddedHeads(model: LanguageModel): Heads {
  const layers = model.blocks.flatMap((block) => {
    const part = partOf(block, "attention");
    return part ? [{ prefix: block.prefix, spec: part.spec, ...closingLayer(part) }] : [];
  });
  const least = largestShape(model).heads;
  const fitting = headCandidates(least).filter(
    (to) => acceptsHeads(model, to.heads) && layers.every(({ spec }) => placeHeads(spec, to)),
  );
  if (fitting.length === 0) {
    throw new UnsupportedError(
      `stock_architecture cannot pad this ${model.origin.family}: transformers needs a head count that divides the ` +
        `hidden size, ${model.head.spec.hiddenSize}, and none from ${least} to ${MAX_GROWTH * least} does. ` +
        `Choose a hidden size that is a multiple of ${least}, or leave stock_architecture off.`,
    );
  }
  const broken = (to: Heads): string[] =>
    layers
      .filter(({ spec, groupSize }) => !groupSources(placeHeads(spec, to)?.queries ?? [], groupSize))
      .map(({ prefix, name, groupSize }) => `${prefix}${name} (groups of ${groupSize})`);
  const found = fitting.find((to) => broken(to).length === 0);
  if (found) return found;
  throw new UnsupportedError(
    `stock_architecture cannot pad to ${fitting[0].heads} heads and keep the groups of ${formatList(broken(fitting[0]))}. ` +
      `Give o_proj a group size that divides head_dim (${layers[0].spec.headDim}), or channel, in quantize.overrides; ` +
      "or leave stock_architecture off.",
  );
}

function paddedWidth(model: LanguageModel): number {
  const groupSizes = model.blocks.map((block) => {
    const part = partOf(block, "ffn");
    return (part && closingLayer(part).groupSize) ?? 1;
  });
  let { width } = largestShape(model);
  while (groupSizes.some((size) => width % size !== 0)) width++;
  return width;
}

export function paddedShape(model: LanguageModel): LayerShape {
  return { ...paddedHeads(model), width: paddedWidth(model) };
}
