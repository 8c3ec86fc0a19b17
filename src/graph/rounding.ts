/** Rounding activations as a runtime does, in float32 operators that gradients pass straight through. */
import type { InputRounding } from "../tensor/codecs/codec.js";
import { MXFP4_GROUP, NVFP4_GROUP } from "../tensor/codecs/fp4.js";
import { E2M1, E4M3, type SmallFloat } from "../tensor/levels.js";
import type { GraphBuilder } from "./builder.js";

/** Keeps a row of zeros from being divided by 0. */
const TINY = 2 ** -100;

/** The magnitude that a scale of 1 spans. compressed-tensors puts that of int8 midway between 127 and 128. */
export const SPANS = { int8: 127.5, fp8: E4M3.largest } as const;

function clip(g: GraphBuilder, x: string, low: number, high: number): string {
  return g.op("Clip", [x, g.float(low), g.float(high)]);
}

/**
 * Veltkamp's splitting: beside a number 2^k times as large as `like`, float32 has no room for the last k bits.
 * The two gradients of that number cancel exactly.
 */
function keepBits(g: GraphBuilder, x: string, mantissaBits: number, like = x): string {
  const large = g.op("Mul", [like, g.float(2 ** (23 - mantissaBits))]);
  return g.op("Sub", [large, g.op("Sub", [large, x])]);
}

function toSmallFloat(g: GraphBuilder, x: string, { mantissaBits, smallestNormal, largest }: SmallFloat): string {
  const clipped = clip(g, x, -largest, largest);
  const subnormal = g.op("Less", [g.op("Abs", [clipped]), g.float(smallestNormal)]);
  return keepBits(g, clipped, mantissaBits, g.op("Where", [subnormal, g.float(1.5 * smallestNormal), clipped]));
}

function onGrid(g: GraphBuilder, x: string, scale: string, type: InputRounding["type"]): string {
  const steps = g.op("Div", [x, g.op("Max", [scale, g.float(TINY)])]);
  const rounded =
    type === "int8" ? g.op("Round", [clip(g, steps, -128, 127)]) : toSmallFloat(g, steps, type === "fp8" ? E4M3 : E2M1);
  return g.op("Mul", [rounded, scale]);
}

/** Whether the rounding has a scale that comes from calibration. */
export function isCalibrated(rounding: InputRounding): boolean {
  return "per" in rounding ? rounding.per === "tensor" : rounding.type === "nvfp4";
}

/** The scale of each group, from its peak. */
function groupScales(g: GraphBuilder, peaks: string, { type }: InputRounding, calibrated: string): string {
  const times = (x: string, factor: number): string => g.op("Mul", [x, g.float(factor)]);
  // The peak lands between 3.5 and 7: rounding to a power of two goes up from 1.5.
  if (type === "mxfp4") return keepBits(g, times(peaks, 1.5 / 7), 0);
  if (type !== "nvfp4") return g.op("Div", [peaks, g.float(SPANS[type])]);
  const wanted = g.op("Mul", [g.op("Div", [peaks, g.float(E2M1.largest)]), calibrated]);
  return g.op("Div", [toSmallFloat(g, wanted, E4M3), calibrated]);
}

/**
 * @param x `[tokens, width]`
 * @param calibrated `[1]`, where `isCalibrated`: the scale, or for NVFP4 the reciprocal of the tensor's
 */
export function roundValues(
  g: GraphBuilder,
  x: string,
  width: number,
  rounding: InputRounding,
  calibrated = "",
): string {
  const per = "per" in rounding ? rounding.per : rounding.type === "nvfp4" ? NVFP4_GROUP : MXFP4_GROUP;
  if (per === "tensor") return onGrid(g, x, calibrated, rounding.type);
  const groups = per === "token" ? x : g.op("Reshape", [x, g.int([-1, per])]);
  const peaks = g.op("ReduceMax", [g.op("Abs", [groups]), g.int([-1])]);
  const rounded = onGrid(g, groups, groupScales(g, peaks, rounding, calibrated), rounding.type);
  return per === "token" ? rounded : g.op("Reshape", [rounded, g.int([-1, width])]);
}
