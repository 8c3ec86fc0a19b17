import { E4M3 } from "../levels.js";
import { byteLength, rowRanges, type Shape } from "../tensor.js";
import { type BaseFormat, type Codec, groupCount, groupPeaks, storableScale } from "./codec.js";

/** E4M3 values. A `block` is a square with sides of `groupSize`; the last in a column may be cut short. */
export interface Fp8Format extends BaseFormat {
  readonly kind: "fp8";
  readonly per: "tensor" | "channel" | "block";
}

/** Room for the refit, which comes after the peak is taken. Floats lose nothing by it. */
const HEADROOM = 1.25;

/** The shape of the scales as they are stored. */
export function fp8ScaleShape(format: Fp8Format, [rows, columns]: Shape): Shape {
  if (format.per === "tensor") return [1];
  return [Math.ceil(rows / (format.groupSize ?? 1)), groupCount(format, columns)];
}

export const fp8: Codec<Fp8Format> = {
  describe: ({ per, groupSize }) => (per === "block" ? `fp8 ${groupSize}×${groupSize}` : `fp8 per ${per}`),

  byteLength: (format, shape) =>
    shape[0] * shape[1] + byteLength({ dtype: format.scaleDType, shape: fp8ScaleShape(format, shape) }),

  fit({ shape, data }, format, { search, peak }) {
    const scaleFor = (largest: number): number => storableScale(format, largest / E4M3.largest);
    if (format.per === "tensor") {
      const tensorScale = scaleFor(search ? HEADROOM * peak : peak) || 1;
      return { format, shape, scales: new Float32Array(shape[0]).fill(tensorScale), tensorScale };
    }
    const [groups, peaks] = [groupCount(format, shape[1]), groupPeaks(data, format.groupSize ?? shape[1])];
    for (const [top, bottom] of rowRanges(shape[0], format.groupSize ?? 1)) {
      for (let group = 0; group < groups; group++) {
        let largest = 0;
        for (let row = top; row < bottom; row++) largest = Math.max(largest, peaks[row * groups + group]);
        for (let row = top; row < bottom; row++) peaks[row * groups + group] = largest;
      }
    }
    return { format, shape, scales: peaks.map(scaleFor) };
  },

  levels: () => E4M3,
  hasTensorScale: ({ per }) => per === "tensor",
  block: ({ groupSize }) => ({ outputs: groupSize ?? 1 }),
  idleScale: ({ tensorScale }) => tensorScale ?? 1,
};
