import { packedRowBytes } from "../packing.js";
import { byteLength } from "../tensor.js";
import { type BaseFormat, type Codec, chooseScales, groupCount, middleCode, storableScale } from "./codec.js";

/** Integer weights: value = scale × (code − zero point). */
export interface IntFormat extends BaseFormat {
  readonly kind: "int";
  /** A symmetric format stores no zero points: each is the middle code. */
  readonly symmetric: boolean;
}

/** Shares of a group's full range. Long groups have further outliers, and they and few bits gain from clipping more. */
function rangeShares(groupSize: number, bits: number): number[] {
  const [first, step] = bits > 4 ? [0.9, 0.01] : groupSize > 128 || bits < 4 ? [0.4, 0.04] : [0.7, 0.025];
  return Array.from({ length: Math.round((1.05 - first) / step) + 1 }, (_, i) => first + i * step);
}

/** The scale that just spans a group. */
function fullScale({ bits, symmetric, inputs }: IntFormat, low: number, high: number): number {
  const middle = middleCode(bits);
  if (!symmetric) return (high - low) / (2 * middle - 1);
  // Kernels that multiply in integers may take scales to be positive.
  if (inputs) return Math.max(high / (middle - 1), -low / middle);
  // There is one more code below zero than above, so the scale's sign puts the largest weight there.
  return (high > -low ? high : low) / -middle;
}

export const int: Codec<IntFormat> = {
  describe: ({ bits, groupSize, symmetric }) =>
    `int${bits} ${groupSize === null ? "per channel" : `g${groupSize}`}${symmetric ? "" : " asymmetric"}`,

  byteLength(format, [rows, columns]) {
    const groups = groupCount(format, columns);
    const scales = byteLength({ dtype: format.scaleDType, shape: [rows, groups] });
    const zeroPoints = format.symmetric ? 0 : groups * packedRowBytes(rows, format.bits);
    return rows * packedRowBytes(columns, format.bits) + scales + zeroPoints;
  },

  fit({ shape, data }, format, fitting) {
    const size = format.groupSize ?? shape[1];
    const groups = data.length / size;
    const shares = fitting.search ? rangeShares(size, format.bits) : [1];
    const zeroPoints = format.symmetric ? undefined : new Uint8Array(groups).fill(middleCode(format.bits));
    const scales = new Float32Array(groups * shares.length);
    const { lows, highs } = fitting.ranges();
    for (let group = 0; group < groups; group++) {
      const low = lows[group];
      const high = highs[group];
      if (low === high) continue;
      const full = fullScale(format, low, high);
      if (zeroPoints) zeroPoints[group] = Math.round(-low / full);
      for (let choice = 0; choice < shares.length; choice++) {
        scales[group * shares.length + choice] = storableScale(format, full * shares[choice]);
      }
    }
    return { format, shape, scales: chooseScales({ scales, zeroPoints }, fitting), zeroPoints };
  },

  hasZeroPoints: ({ symmetric }) => !symmetric,
  idleScale: () => 1,
  nearestScale: storableScale,
};
