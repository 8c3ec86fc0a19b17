/** GGML's block types as a number format. */
import { type BaseFormat, type Codec, type Grid, middleCode } from "../codecs/codec.js";
import { type Levels, levelsFrom } from "../levels.js";
import { bytesOf, elementCount, type FloatDType, type Shape } from "../tensor.js";
import { type BlockScales, groupScales } from "./blocks.js";
import { countInUnits, fitBlocks, toHalf } from "./fit.js";
import { BLOCK_TYPES, type BlockType, type BlockTypeName } from "./types.js";

export interface GgmlFormat extends BaseFormat {
  /** The second is for types that count the scales of their groups in a unit of the block's. */
  readonly kind: "ggml" | "ggml_k";
  /** MXFP4 has a codec of its own. */
  readonly type: Exclude<BlockTypeName, "mxfp4">;
}

const NON_LINEAR: Levels = levelsFrom(BLOCK_TYPES.iq4_nl.levels);

/** A type with scales for its groups also keeps each block's d and m, as two float32s. */
const UNIT_BYTES = 8;

const isUniform = ({ levels }: BlockType): boolean => levels[1] - levels[0] === 1;

export function ggmlFormat(type: GgmlFormat["type"], scaleDType: FloatDType): GgmlFormat {
  const { levels, groupSize, scales } = BLOCK_TYPES[type];
  return { kind: scales ? "ggml_k" : "ggml", type, bits: Math.log2(levels.length), groupSize, scaleDType };
}

function hasZeroPoints({ type, bits }: GgmlFormat): boolean {
  return isUniform(BLOCK_TYPES[type]) && BLOCK_TYPES[type].levels[0] !== -middleCode(bits);
}

export function gridOf(format: GgmlFormat, shape: Shape, scales: BlockScales): Grid<GgmlFormat> {
  const [type, { d, m }] = [BLOCK_TYPES[format.type], scales];
  const { steps, starts } = groupScales(type, scales);
  const units = type.scales && new Float32Array(2 * d.length).map((_, i) => (i % 2 ? (m?.[i >> 1] ?? 0) : d[i >> 1]));
  return {
    format,
    shape,
    scales: steps,
    zeroPoints: hasZeroPoints(format) ? new Uint8Array(steps.length).fill(-type.levels[0]) : undefined,
    offsets: m && starts,
    stored: units && bytesOf({ data: units }),
  };
}

/** The inverse of `gridOf`. */
export function blockScalesOf({ format, scales, offsets, stored }: Grid<GgmlFormat>): BlockScales {
  if (!stored) return { d: scales, m: offsets };
  const units = new Float32Array(Uint8Array.from(stored).buffer);
  const [d, m] = [0, 1].map((which) => units.filter((_, i) => i % 2 === which));
  return countInUnits(BLOCK_TYPES[format.type], { steps: scales, starts: offsets }, d, offsets && m);
}

const COMMON: Codec<GgmlFormat> = {
  describe: ({ type }) => type,
  byteLength: ({ type }, shape) => (elementCount(shape) / BLOCK_TYPES[type].size) * BLOCK_TYPES[type].bytes,
  fit: ({ shape, data }, format, fitting) => gridOf(format, shape, fitBlocks(BLOCK_TYPES[format.type], data, fitting)),
  levels: ({ type }) => (isUniform(BLOCK_TYPES[type]) ? undefined : NON_LINEAR),
  hasZeroPoints,
  hasOffsets: ({ type }) => BLOCK_TYPES[type].m !== undefined,
};

export const GGML_CODECS = {
  ggml: { ...COMMON, nearestScale: (_, scale) => toHalf(scale) },
  ggml_k: {
    ...COMMON,
    storedBytes: ({ type }, columns) => (UNIT_BYTES * columns) / BLOCK_TYPES[type].size,
    block: ({ type }) => ({ inputs: BLOCK_TYPES[type].size }),
  },
} satisfies Record<GgmlFormat["kind"], Codec<GgmlFormat>>;
