/**
 * What a number format has to say of itself. Every format is
 *
 *     value = scale × (level of the code − zero point) + offset
 *
 * with a scale, zero point and offset for each group of consecutive inputs. Rounding, training, slicing and saving
 * know only that.
 */
import { roundTo } from "../float-formats.js";
import type { Levels } from "../levels.js";
import type { FloatDType, Floats, Shape } from "../tensor.js";

/** How a runtime rounds a layer's input. A scale for the whole `tensor` is calibrated; the others are found as it runs. */
export type InputRounding =
  { readonly type: "int8" | "fp8"; readonly per: "tensor" | "token" | number } | { readonly type: "nvfp4" | "mxfp4" };

/** What a runtime rounds around a layer, besides its weights. */
export interface Roundings {
  readonly inputs?: InputRounding;
  /** On an attention's last layer: the type of the KV cache. */
  readonly cache?: "fp8" | "int8";
  /** The runtime is to multiply in float16, whatever the model's own type. */
  readonly half?: boolean;
}

/** A format is JSON data: these keys, and any of its own. */
export interface BaseFormat extends Roundings {
  readonly kind: string;
  /** Of a code: 2 to 8. */
  readonly bits: number;
  /** Inputs that share a scale. Null: all of a row. */
  readonly groupSize: number | null;
  /** The float type that the weight has when it is not quantized, which is also that of scales that are plain floats. */
  readonly scaleDType: FloatDType;
}

/** The values that each group can take. Arrays are `[out, groups]`. */
export interface Grid<F extends BaseFormat = BaseFormat> {
  readonly format: F;
  /** `[out, in]` */
  readonly shape: Shape;
  /** As the runtime will have them, all their levels multiplied out. 0 holds a group at its offset. */
  readonly scales: Float32Array;
  /** Where absent: the middle code, or 0 for a format with levels. */
  readonly zeroPoints?: Uint8Array;
  /** Where absent: 0. */
  readonly offsets?: Float32Array;
  /** `[out, codec.storedBytes]`: the codec's own record of a row's scales, which is carried along untouched. */
  readonly stored?: Uint8Array;
  /** A factor of every scale, which is stored once. */
  readonly tensorScale?: number;
}

/** Grids to choose from. */
export interface Candidates {
  /** `[out × groups, choices]` */
  scales: Float32Array;
  /** `[out × groups, choices]` */
  offsets?: Float32Array;
  /** `[out × groups]` */
  zeroPoints?: Uint8Array;
}

/** For each group, the least and the greatest of its values and 0. */
export interface Ranges {
  lows: Float32Array;
  highs: Float32Array;
}

export interface Fitting {
  /** Whether to look for the least error. Otherwise the grid just spans each group. */
  search: boolean;
  /** What an error costs in each column. */
  importance: Float32Array;
  /** The largest magnitude in the whole of this layer and of those fused with it. Only with `hasTensorScale`. */
  peak: number;
  /** For each group, the index in `scales` of its choice with the least weighted squared error. In WASM SIMD. */
  best(candidates: Candidates): Int32Array;
  /** In WASM SIMD too. */
  ranges(): Ranges;
}

export interface Codec<F extends BaseFormat> {
  /** "int4 g64" */
  describe(format: F): string;
  /** As it is deployed. */
  byteLength(format: F, shape: Shape): number;
  /** Gets some whole rows, `[out, in]`. A group of zeros must get the scale 0, or one that can give 0. */
  fit(weights: Floats, format: F, fitting: Fitting): Grid<F>;
  /** Without it, or where it gives none, a code's level is the code. */
  levels?(format: F): Levels | undefined;
  hasZeroPoints?(format: F): boolean;
  hasOffsets?(format: F): boolean;
  hasTensorScale?(format: F): boolean;
  /** For each row. All zeros must stand for scales and offsets of 0. */
  storedBytes?(format: F, columns: number): number;
  /** The inputs and the outputs whose scales depend on each other, where those are more than one group. */
  block?(format: F): { readonly inputs?: number; readonly outputs?: number };
  /** What is stored in place of a scale of 0, for runtimes that divide by scales. Without it, 0 stays. */
  idleScale?(grid: Omit<Grid<F>, "scales">): number;
  /** The nearest scale that can be stored. With it, training moves the scales as well as the codes. */
  nearestScale?(format: F, scale: number): number;
}

export function groupCount({ groupSize }: BaseFormat, columns: number): number {
  return columns / (groupSize ?? columns);
}

export function middleCode(bits: number): number {
  return 1 << (bits - 1);
}

const SMALLEST_SCALE: Record<FloatDType, number> = { float32: 2 ** -120, bfloat16: 2 ** -120, float16: 2 ** -24 };

/** The nearest scale in the format's float type. Only 0 gives 0. */
export function storableScale({ scaleDType }: Pick<BaseFormat, "scaleDType">, scale: number): number {
  const smallest = SMALLEST_SCALE[scaleDType];
  return Math.abs(scale) < smallest ? Math.sign(scale) * smallest : roundTo(scaleDType, scale);
}

/** The largest magnitude in each run of `size` values. */
export function groupPeaks(values: Float32Array, size: number): Float32Array {
  const peaks = new Float32Array(values.length / size);
  for (let group = 0; group < peaks.length; group++) {
    let peak = 0;
    for (let i = group * size, end = i + size; i < end; i++) if (Math.abs(values[i]) > peak) peak = Math.abs(values[i]);
    peaks[group] = peak;
  }
  return peaks;
}

/** The best of each group's scales, or its only one. */
export function chooseScales(candidates: Candidates, { search, best }: Fitting): Float32Array {
  const { scales } = candidates;
  if (!search) return scales;
  const picks = best(candidates);
  return new Float32Array(picks.length).map((_, group) => scales[picks[group]]);
}
