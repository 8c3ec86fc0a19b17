/** From the outline of the whole model to the work on each sub-block. */
import { hashOf } from "../../core/hash.js";
import type { LanguageModel } from "../../model/language-model.js";
import type { SubBlock, SubBlockSpec } from "../../model/sub-block.js";
import { Random } from "../../tensor/random.js";
import type { GradientImportance } from "./gradient-importance.js";
import { type Outline, specAfter } from "./outline.js";
import type { Survey } from "./survey.js";

/** A sub-block that stays, and what is to become of it. */
export interface Operation {
  /** For messages. */
  name: string;
  part: SubBlock;
  target: SubBlockSpec;
  /** The removed sub-blocks that it is to make up for: those before it, and at the model's end those after it. */
  removedBefore: SubBlock[];
  removedAfter: SubBlock[];
  /** Whether anything up to here is cut. Until then there is nothing to refit. */
  disturbed: boolean;
  /** The kept residual channels, and all channels' energy here, if any are cut. */
  narrowing?: { channels: readonly number[]; energy: readonly number[] };
  gradientScores?: Record<number, number[]>;
  random: Random;
}

/** For each layer that stays, what becomes of each sub-block that stays. */
export function operationsOf(
  model: LanguageModel,
  outline: Outline,
  seed: number,
  survey?: Survey,
  gradients?: GradientImportance,
): Operation[][] {
  const { channels } = outline;
  let removed: SubBlock[] = [];
  let disturbed = false;
  const layers = model.blocks.map(({ prefix, parts }, layer) =>
    parts.flatMap((part, index): Operation[] => {
      const target = specAfter(part.spec, outline, layer);
      disturbed ||= hashOf(target) !== hashOf(part.spec);
      if (!target) {
        removed.push(part);
        return [];
      }
      const name = prefix + part.spec.kind;
      const narrowing = channels && survey && { channels, energy: survey.energy[layer][index] };
      const own = { narrowing, gradientScores: gradients?.inputs[layer][index], random: new Random(seed, name) };
      const operation = { name, part, target, removedBefore: removed, removedAfter: [], disturbed, ...own };
      removed = [];
      return [operation];
    }),
  );
  Object.assign(layers.flat().at(-1) ?? {}, { removedAfter: removed, disturbed });
  return layers.filter(({ length }) => length > 0);
}
