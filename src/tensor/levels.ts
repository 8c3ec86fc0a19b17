/** Codes whose values are unevenly spaced. */

export interface Levels {
  /** By code, rising. */
  readonly values: Float32Array;
  /** The nearest code, by the upper 16 bits of a float32. */
  readonly nearest: Uint8Array;
}

const scratch = new Float32Array(1);
const scratchBits = new Uint32Array(scratch.buffer);

/** The lookup is exact when the midpoints between values have at most 8 significant bits, as those of every codec do. */
export function levelsFrom(list: readonly number[]): Levels {
  const values = Float32Array.from(list);
  let nearest: Uint8Array | undefined;
  const codeOf = (_: unknown, upper: number): number => {
    scratchBits[0] = (upper << 16) | 1;
    const value = scratch[0];
    let [low, high] = [0, values.length - 1];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (2 * value > values[middle] + values[middle + 1]) low = middle + 1;
      else high = middle;
    }
    return low;
  };
  return {
    values,
    get nearest() {
      nearest ??= Uint8Array.from({ length: 1 << 16 }, codeOf);
      return nearest;
    },
  };
}

/** A tie goes away from zero. */
export function nearestLevel({ nearest }: Levels, value: number): number {
  scratch[0] = value;
  return nearest[scratchBits[0] >>> 16];
}

/** A float of a few bits, with a sign bit and subnormals, and with no infinity. */
export interface SmallFloat extends Levels {
  readonly mantissaBits: number;
  readonly smallestNormal: number;
  readonly largest: number;
  /** The bit pattern of each code, and the code of each bit pattern. A NaN's pattern has the code 255. */
  readonly patterns: Uint8Array;
  readonly codes: Uint8Array;
}

function smallFloat(exponentBits: number, mantissaBits: number, largest: number): SmallFloat {
  const [smallestNormal, steps] = [2 ** (2 - 2 ** (exponentBits - 1)), 1 << mantissaBits];
  const sign = 1 << (exponentBits + mantissaBits);
  const magnitudes = Array.from({ length: sign }, (_, pattern) => {
    const [exponent, fraction] = [pattern >> mantissaBits, (pattern % steps) / steps];
    return smallestNormal * (exponent === 0 ? fraction : (1 + fraction) * 2 ** (exponent - 1));
  }).filter((value) => value <= largest);
  const zero = magnitudes.length - 1;
  const values = [
    ...magnitudes
      .slice(1)
      .map((value) => -value)
      .reverse(),
    ...magnitudes,
  ];
  const patterns = Uint8Array.from(values, (_, code) => (code < zero ? sign + zero - code : code - zero));
  const codes = new Uint8Array(2 * sign).fill(255);
  for (const [code, pattern] of patterns.entries()) codes[pattern] = code;
  codes[sign] = zero;
  return Object.assign(levelsFrom(values), { mantissaBits, smallestNormal, largest, patterns, codes });
}

export const E4M3 = smallFloat(4, 3, 448);
export const E2M1 = smallFloat(2, 1, 6);
