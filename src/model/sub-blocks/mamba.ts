/** Mamba-2 (arXiv 2405.21060). */
import { causalConvolution, selectiveScan } from "../../graph/state-space.js";
import { OPEN, type SubBlockBuilder } from "./builder.js";
import type { MambaSpec } from "./specs.js";

/** How many channels go through the convolution: the inputs, and B and C. */
export function convolvedWidth({ heads, headDim, groups, stateSize }: MambaSpec): number {
  return heads * headDim + 2 * groups * stateSize;
}

/** What one sequence keeps between decoding steps. */
export function stateValues(spec: MambaSpec): number {
  return spec.kernel * convolvedWidth(spec) + spec.heads * spec.headDim * spec.stateSize;
}

export function mamba(g: SubBlockBuilder, spec: MambaSpec): void {
  const { heads, headDim, groups, stateSize, kernel } = spec;
  const [inner, convolved] = [heads * headDim, convolvedWidth(spec)];
  const positions = g.positions();
  const split = (x: string, widths: number[]): string[] =>
    g.multi("Split", [x, g.int(widths)], widths.length, { axis: 1 }).map((own, i) => g.shaped(own, [OPEN, widths[i]]));
  const reshaped = (x: string, ...tail: number[]): string => g.op("Reshape", [x, g.int([-1, ...tail])]);
  const perHead = (name: string): string => g.weight(`mixer.${name}`, [heads]);

  const [projected] = g.project({ "mixer.in_proj": inner + convolved + heads }, spec.bias);
  const [gate, mixed, rawSteps] = split(projected, [inner, convolved, heads]);
  const taps = g.weight("mixer.conv1d.weight", [convolved, 1, kernel]);
  let smoothed = g.shaped(causalConvolution(g, mixed, taps, positions, kernel), [OPEN, convolved]);
  if (spec.convBias) smoothed = g.op("Add", [smoothed, g.weight("mixer.conv1d.bias", [convolved])]);
  const [x, b, c] = split(g.silu(smoothed), [inner, groups * stateSize, groups * stateSize]);

  const steps = g.shaped(g.op("Softplus", [g.op("Add", [rawSteps, perHead("dt_bias")])]), [OPEN, heads]);
  const logDecay = g.op("Mul", [steps, g.op("Neg", [g.op("Exp", [perHead("A_log")])])]);
  const byHead = reshaped(x, heads, headDim);
  const scaled = (factors: string): string => reshaped(g.op("Mul", [byHead, reshaped(factors, heads, 1)]), inner);
  const scanned = g.shaped(selectiveScan(g, [scaled(steps), logDecay, b, c, positions], spec), [OPEN, inner]);
  const gated = g.op("Mul", [g.op("Add", [scanned, scaled(perHead("D"))]), g.silu(gate)]);

  // Each group of heads is normalized by itself.
  const ones = g.float(new Array<number>(inner / groups).fill(1));
  const epsilon = { float: spec.normEpsilon };
  const normed = g.op("RMSNormalization", [reshaped(gated, inner / groups), ones], { axis: -1, epsilon });
  const input = g.op("Mul", [reshaped(normed, inner), g.weight("mixer.norm.weight", [inner])]);
  g.close("mixer.out_proj", input, inner, spec.bias);
}
