/** What the modes for imported models check and estimate before any work. */
import { InputError } from "../../core/errors.js";
import { sizeOf } from "../../model/model.js";
import { type Network, wiringOf } from "../../model/network.js";
import { layersOf } from "../../model/network-layers.js";
import { activationBytes } from "../../runtime/network-stream.js";
import type { PlanContext } from "../mode.js";
import { inputCount, isFittable } from "./statistics.js";

export function requireFloatLayers(mode: string, network: Network): void {
  const wiring = wiringOf(network);
  const isQuantized = network.graph.nodes.some(({ op }) => /DequantizeLinear|QLinear|Integer|MatMulNBits/.test(op));
  if (isQuantized || Object.values(wiring.weights).some(({ encoding }) => encoding.kind !== "float"))
    throw new InputError(`${mode} needs a model that is not quantized. Start from the float32 one.`);
  if (layersOf(wiring).length === 0)
    throw new InputError(
      `${mode} found no Conv, Gemm or MatMul with float32 weights of its own in ${network.origin.file}. Export the model in float32.`,
    );
}

/** The values that two streams hold in the largest block, the weights a few times over, and the Hessians. */
export function walkingMemory(network: Network, { calibrationTokens, activationBudget }: PlanContext): number {
  const layers = network.blocks.map(({ parts }) => layersOf(parts[0]));
  const values = Math.min(
    activationBytes(network).all,
    (1 + 2 * Math.max(...layers.map(({ length }) => length))) * activationBytes(network).largest,
  );
  const hessians = layers
    .flat()
    .filter(isFittable)
    .map((layer) => 4 * inputCount(layer) ** 2);
  const held = 2 * calibrationTokens * values + hessians.reduce((sum, bytes) => sum + bytes, 0);
  return Math.min(activationBudget, held) + 6 * Math.max(0, ...hessians) + 16 * sizeOf(network).parameters;
}
