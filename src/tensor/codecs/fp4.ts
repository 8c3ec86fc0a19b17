/** E2M1 values in short groups, each with a scale of one byte. */
import { E2M1, E4M3, nearestLevel } from "../levels.js";
import { type BaseFormat, type Codec, chooseScales, groupPeaks } from "./codec.js";

/** Groups of 16 with E4M3 scales, under one float32 scale. */
export interface Nvfp4Format extends BaseFormat {
  readonly kind: "nvfp4";
}

/** Groups of 32, whose scales are powers of two. */
export interface Mxfp4Format extends BaseFormat {
  readonly kind: "mxfp4";
}

export const NVFP4_GROUP = 16;
export const MXFP4_GROUP = 32;

/** The largest magnitude that a tensor scale of 1 allows. */
export const NVFP4_RANGE = E2M1.largest * E4M3.largest;

const SMALLEST_E4M3 = E4M3.codes[1];
const LARGEST_E4M3 = E4M3.values.length - 1;

/** Steps along E4M3 from the scale that puts a group's peak at 6. The last ones put it near 4, where levels are closer. */
const NVFP4_STEPS = [0, -2, -1, 1, 2, 3, 4, 5, 6];

export const nvfp4: Codec<Nvfp4Format> = {
  describe: () => "nvfp4",
  byteLength: (_, [rows, columns]) => rows * (columns / 2 + columns / NVFP4_GROUP) + 4,

  fit({ shape, data }, format, fitting) {
    const spanning = Math.max(fitting.peak / NVFP4_RANGE, 2 ** -100);
    // The search needs room above the peak. With a power of two, every weight is exact in bfloat16 too.
    const tensorScale = fitting.search ? 2 ** Math.ceil(Math.log2(1.5 * spanning)) : Math.fround(spanning);
    const steps = fitting.search ? NVFP4_STEPS : [0];
    const peaks = groupPeaks(data, NVFP4_GROUP);
    const scales = new Float32Array(peaks.length * steps.length);
    for (let group = 0; group < peaks.length; group++) {
      if (peaks[group] === 0) continue;
      const code = nearestLevel(E4M3, peaks[group] / E2M1.largest / tensorScale);
      for (let choice = 0; choice < steps.length; choice++) {
        const allowed = Math.min(LARGEST_E4M3, Math.max(SMALLEST_E4M3, code + steps[choice]));
        scales[group * steps.length + choice] = E4M3.values[allowed] * tensorScale;
      }
    }
    return { format, shape, scales: chooseScales({ scales }, fitting), tensorScale };
  },

  levels: () => E2M1,
  hasTensorScale: () => true,
  idleScale: ({ tensorScale = 1 }) => tensorScale,
};

export const mxfp4: Codec<Mxfp4Format> = {
  describe: () => "mxfp4",
  byteLength: (_, [rows, columns]) => rows * (columns / 2 + columns / MXFP4_GROUP),

  fit({ shape, data }, format, fitting) {
    const factors = fitting.search ? [1, 0.5, 2] : [1];
    const peaks = groupPeaks(data, MXFP4_GROUP);
    const scales = new Float32Array(peaks.length * factors.length);
    for (let group = 0; group < peaks.length; group++) {
      if (peaks[group] === 0) continue;
      // The peak lands between 3.5 and 7, as compressed-tensors has it.
      const scale = 2 ** Math.max(-120, Math.floor(Math.log2(peaks[group] / 3.5)));
      for (let choice = 0; choice < factors.length; choice++)
        scales[group * factors.length + choice] = scale * factors[choice];
    }
    return { format, shape, scales: chooseScales({ scales }, fitting) };
  },

  levels: () => E2M1,
  idleScale: () => 1,
};
