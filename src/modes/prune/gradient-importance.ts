/**
 * GradNAS's importance: put a mask of ones on something, and sum the squared gradient of the language-model loss on
 * that mask over the batches. A mask on a layer's input has the gradient Σ over outputs of weight × its gradient, so
 * none has to be built.
 */
import { floatsIn } from "../../backends/backend.js";
import { startTask } from "../../core/monitor.js";
import type { Batch } from "../../data/batches.js";
import { gradientOf } from "../../graph/autodiff.js";
import { buildGraph } from "../../graph/builder.js";
import type { LanguageModel } from "../../model/language-model.js";
import type { Part } from "../../model/part.js";
import type { SubBlock } from "../../model/sub-block.js";
import type { Engine } from "../../runtime/flow.js";
import { floats } from "../../tensor/tensor.js";
import { nextToken } from "../../train/objectives.js";
import { TrainableModel } from "../../train/trainable-model.js";
import type { Unit } from "../../train/unit.js";
import type { Importance } from "./survey.js";

export interface GradientImportance extends Importance {
  /** By layer and sub-block, then by how many consecutive inputs of its last layer one mask covers: a score for each. */
  inputs: Record<number, number[]>[][];
}

const MASK_GRADIENT = buildGraph((g) =>
  g.output("sums", g.op("ReduceSum", [g.op("Mul", [g.input("weight"), g.input("gradient")]), g.int([0])])),
);

const writersOf = ({ ports }: SubBlock): string[] => ports.writers.map((layer) => `${layer}.weight`);

/** The weights whose gradients give those of the masks. */
function maskedWeights(part: SubBlock): string[] {
  const { norm, postNorm } = part.ports;
  return [norm.weight, ...writersOf(part), ...(postNorm ? [postNorm.weight] : [])];
}

/** A channel of an FFN; a query head, and a group of them. */
function maskSpans({ spec }: SubBlock): number[] {
  return spec.kind === "attention" ? [...new Set([spec.headDim, (spec.headDim * spec.heads) / spec.kvHeads])] : [1];
}

function addSquaredSums(scores: number[], gradients: Float32Array, span: number): void {
  for (let mask = 0; mask < gradients.length / span; mask++) {
    const sum = gradients.subarray(mask * span, (mask + 1) * span).reduce((total, value) => total + value, 0);
    scores[mask] = (scores[mask] ?? 0) + sum * sum;
  }
}

export async function gradientImportance(
  engine: Engine,
  model: LanguageModel,
  batches: readonly Batch[],
): Promise<GradientImportance> {
  const masked = (name: string, part?: Part): boolean =>
    part !== undefined && maskedWeights(part as SubBlock).some((own) => name.endsWith(own));
  const trainable = await TrainableModel.open(engine, model, nextToken, masked);
  const takeGradient = async ({ bank }: Unit, name: string, offset = 0): Promise<Float32Array> => {
    const [weight, gradient] = [await bank.get(name), await bank.get(gradientOf(name))];
    await bank.delete(gradientOf(name));
    const shape = weight.shape.length === 1 ? [1, weight.shape[0]] : weight.shape;
    const feeds = {
      weight: floats(shape, offset ? weight.data.map((value) => value + offset) : weight.data),
      gradient: floats(shape, gradient.data),
    };
    return floatsIn(await engine.backend.run(MASK_GRADIENT, feeds), "sums").data;
  };

  const inputs = model.blocks.map(({ parts }) => parts.map((): Record<number, number[]> => ({})));
  const parts = model.blocks.map((block) => block.parts.map(() => 0));
  const channels: number[] = [];
  const advance = startTask(engine, "Measuring gradients", batches.length, "batches");
  for (const batch of batches) {
    await trainable.accumulate(batch, 1);
    for (const [layer, unit] of trainable.blocks) {
      for (const [index, part] of model.blocks[layer].parts.entries()) {
        const { norm, postNorm } = part.ports;
        addSquaredSums(channels, await takeGradient(unit, norm.weight, norm.offset), 1);
        const writers: Float32Array[] = [];
        for (const name of writersOf(part)) writers.push(await takeGradient(unit, name));
        // A norm after the writer would undo a mask on all its inputs, so the sub-block's mask comes after that.
        const last = postNorm ? [await takeGradient(unit, postNorm.weight, postNorm.offset)] : writers;
        parts[layer][index] += last.flatMap((own) => [...own]).reduce((sum, value) => sum + value, 0) ** 2;
        const [gradients] = writers;
        for (const span of maskSpans(part)) {
          inputs[layer][index][span] ??= [];
          addSquaredSums(inputs[layer][index][span], gradients, span);
        }
      }
    }
    advance();
  }
  await trainable.free();
  return { parts, channels, inputs };
}
