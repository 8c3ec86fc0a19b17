/**
 * GGML's block types, as data. A block holds consecutive weights of one row, in groups, and every type computes
 *
 *     value = d × scale[group] × levels[code] + offsetSign × m × offset[group]
 *
 * where d and m belong to the block, and a type that has no scales or offsets for its groups takes them as 1.
 */

/** Some bits of the i-th number of a field: `bits` of them from bit `shift` of byte `byte`, worth 2^`place`. */
export interface Piece {
  byte: number;
  shift: number;
  bits: number;
  place: number;
}

/** Where a block keeps a list of small unsigned numbers. */
export interface Field {
  readonly pieces: (index: number) => Piece[];
  /** Toggled in each number, which turns two's complement into rising order. */
  readonly flip?: number;
}

export interface BlockType {
  /** In a GGUF file. */
  readonly id: number;
  readonly size: number;
  readonly bytes: number;
  readonly groupSize: number;
  readonly codes: Field;
  readonly levels: readonly number[];
  /** The byte at which d is: a float16, or for `exponent` a power of two. */
  readonly d: number;
  readonly exponent?: true;
  /** Each is stored with `zero` added, as a number from 0 to `top`. */
  readonly scales?: Field & { readonly zero: number; readonly top: number };
  /** The byte at which the float16 m is. */
  readonly m?: number;
  /** From 0 to the `top` of the scales, and subtracted. Without them, m is added. */
  readonly offsets?: Field;
}

/** GGML fills the lowest bits of `span` bytes in turn, then their next bits, and goes on to more bytes when those are full. */
function plane(start: number, bits: number, span: number, place = 0): (index: number) => Piece {
  const perRun = (8 * span) / bits;
  return (index) => ({
    byte: start + span * Math.floor(index / perRun) + (index % span),
    shift: bits * Math.floor((index % perRun) / span),
    bits,
    place,
  });
}

function field(...planes: ((index: number) => Piece)[]): Field {
  return { pieces: (index) => planes.map((own) => own(index)) };
}

const signedBytes = (start: number): Field => ({ ...field(plane(start, 8, 1)), flip: 0x80 });
const nibbles = (start: number, shift: number): Field => field((i) => ({ byte: start + i, shift, bits: 4, place: 0 }));

/** Eight scales (`half` 0) and eight offsets (`half` 1) of six bits share the twelve bytes after d and m. */
function sixBits(half: 0 | 1): Field {
  const first = 4 + 4 * half;
  return {
    pieces: (i) =>
      i < 4
        ? [{ byte: first + i, shift: 0, bits: 6, place: 0 }]
        : [
            { byte: 8 + i, shift: 4 * half, bits: 4, place: 0 },
            { byte: first + i - 4, shift: 6, bits: 2, place: 4 },
          ],
  };
}

const steps = (count: number, first = 0): number[] => Array.from({ length: count }, (_, i) => first + i);

/** Closer together near zero, where most weights are. */
const NON_LINEAR = [-127, -104, -83, -65, -49, -35, -22, -10, 1, 13, 25, 38, 53, 69, 89, 113];
const E2M1 = [0, 0.5, 1, 1.5, 2, 3, 4, 6];

const SMALL = { size: 32, groupSize: 32, d: 0 };
const K_WITH_OFFSETS = {
  size: 256,
  groupSize: 32,
  d: 0,
  m: 2,
  scales: { ...sixBits(0), zero: 0, top: 63 },
  offsets: sixBits(1),
};

const TYPES = {
  q4_0: { ...SMALL, id: 2, bytes: 18, codes: field(plane(2, 4, 16)), levels: steps(16, -8) },
  q4_1: { ...SMALL, id: 3, bytes: 20, m: 2, codes: field(plane(4, 4, 16)), levels: steps(16) },
  q5_0: { ...SMALL, id: 6, bytes: 22, codes: field(plane(6, 4, 16), plane(2, 1, 1, 4)), levels: steps(32, -16) },
  q5_1: { ...SMALL, id: 7, bytes: 24, m: 2, codes: field(plane(8, 4, 16), plane(4, 1, 1, 4)), levels: steps(32) },
  q8_0: { ...SMALL, id: 8, bytes: 34, codes: signedBytes(2), levels: steps(256, -128) },
  q2_k: {
    id: 10,
    size: 256,
    bytes: 84,
    groupSize: 16,
    d: 80,
    m: 82,
    scales: { ...nibbles(0, 0), zero: 0, top: 15 },
    offsets: nibbles(0, 4),
    codes: field(plane(16, 2, 32)),
    levels: steps(4),
  },
  q3_k: {
    id: 11,
    size: 256,
    bytes: 110,
    groupSize: 16,
    d: 108,
    scales: { ...field(plane(96, 4, 8), plane(104, 2, 4, 4)), zero: 32, top: 63 },
    codes: field(plane(32, 2, 32), plane(0, 1, 32, 2)),
    levels: steps(8, -4),
  },
  q4_k: { ...K_WITH_OFFSETS, id: 12, bytes: 144, codes: field(plane(16, 4, 32)), levels: steps(16) },
  q5_k: {
    ...K_WITH_OFFSETS,
    id: 13,
    bytes: 176,
    codes: field(plane(48, 4, 32), plane(16, 1, 32, 4)),
    levels: steps(32),
  },
  q6_k: {
    id: 14,
    size: 256,
    bytes: 210,
    groupSize: 16,
    d: 208,
    scales: { ...signedBytes(192), zero: 128, top: 255 },
    codes: field(plane(0, 4, 64), plane(128, 2, 32, 4)),
    levels: steps(64, -32),
  },
  iq4_nl: { ...SMALL, id: 20, bytes: 18, codes: field(plane(2, 4, 16)), levels: NON_LINEAR },
  iq4_xs: {
    id: 23,
    size: 256,
    bytes: 136,
    groupSize: 32,
    d: 0,
    scales: { ...field(plane(4, 4, 1), plane(2, 2, 1, 4)), zero: 32, top: 63 },
    codes: field(plane(8, 4, 16)),
    levels: NON_LINEAR,
  },
  tq2_0: { id: 35, size: 256, bytes: 66, groupSize: 256, d: 64, codes: field(plane(0, 2, 32)), levels: steps(4, -1) },
  mxfp4: {
    ...SMALL,
    id: 39,
    bytes: 17,
    exponent: true,
    codes: field(plane(1, 4, 16)),
    levels: [...E2M1, ...E2M1.map((level) => 0 - level)],
  },
} satisfies Record<string, BlockType>;

export type BlockTypeName = keyof typeof TYPES;
export const BLOCK_TYPES: Readonly<Record<BlockTypeName, BlockType>> = TYPES;
