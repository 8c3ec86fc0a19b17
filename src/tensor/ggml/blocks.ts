/** Between the bytes of GGML blocks and the numbers in them. */
import { narrow, widen } from "../float-formats.js";
import { floats } from "../tensor.js";
import type { BlockType, Field } from "./types.js";

/** What a run of blocks holds, less the codes. `types.ts` has the formula. */
export interface BlockScales {
  /** For each block. */
  readonly d: Float32Array;
  readonly m?: Float32Array;
  /** For each group, as stored. */
  readonly scales?: Uint8Array;
  readonly offsets?: Uint8Array;
}

const PIECE_NUMBERS = 5;
const tables = new WeakMap<Field, Int32Array>();

/** Index, byte, shift, mask and place of each piece. */
function tableOf(field: Field, count: number): Int32Array {
  let table = tables.get(field);
  if (!table) {
    const rows = Array.from({ length: count }, (_, index) =>
      field.pieces(index).map(({ byte, shift, bits, place }) => [index, byte, shift, (1 << bits) - 1, place]),
    );
    table = Int32Array.from(rows.flat(2));
    tables.set(field, table);
  }
  return table;
}

function readField(bytes: Uint8Array, stride: number, field: Field, count: number): Uint8Array {
  const table = tableOf(field, count);
  const numbers = new Uint8Array((bytes.length / stride) * count).fill(field.flip ?? 0);
  for (let from = 0, to = 0; from < bytes.length; from += stride, to += count) {
    for (let i = 0; i < table.length; i += PIECE_NUMBERS) {
      numbers[to + table[i]] ^= ((bytes[from + table[i + 1]] >> table[i + 2]) & table[i + 3]) << table[i + 4];
    }
  }
  return numbers;
}

function writeField(bytes: Uint8Array, stride: number, field: Field, count: number, numbers: Uint8Array): void {
  const [table, flip] = [tableOf(field, count), field.flip ?? 0];
  for (let to = 0, from = 0; to < bytes.length; to += stride, from += count) {
    for (let i = 0; i < table.length; i += PIECE_NUMBERS) {
      bytes[to + table[i + 1]] |= (((numbers[from + table[i]] ^ flip) >> table[i + 4]) & table[i + 3]) << table[i + 2];
    }
  }
}

function readHalves(bytes: Uint8Array, stride: number, start: number): Float32Array {
  const data = new Uint16Array(bytes.length / stride);
  for (let i = 0, at = start; i < data.length; i++, at += stride) data[i] = bytes[at] | (bytes[at + 1] << 8);
  return widen({ dtype: "float16", shape: [data.length], data }).data;
}

function writeHalves(bytes: Uint8Array, stride: number, start: number, values: Float32Array): void {
  const { data } = narrow(floats([values.length], values), "float16");
  for (let i = 0, at = start; i < data.length; i++, at += stride) {
    bytes[at] = data[i];
    bytes[at + 1] = data[i] >> 8;
  }
}

export function readScales(type: BlockType, bytes: Uint8Array): BlockScales {
  const [stride, groups] = [type.bytes, type.size / type.groupSize];
  const powers = (): Float32Array =>
    Float32Array.from({ length: bytes.length / stride }, (_, i) => 2 ** (bytes[i * stride + type.d] - 127));
  return {
    d: type.exponent ? powers() : readHalves(bytes, stride, type.d),
    m: type.m === undefined ? undefined : readHalves(bytes, stride, type.m),
    scales: type.scales && readField(bytes, stride, type.scales, groups),
    offsets: type.offsets && readField(bytes, stride, type.offsets, groups),
  };
}

export function readCodes(type: BlockType, bytes: Uint8Array): Uint8Array {
  return readField(bytes, type.bytes, type.codes, type.size);
}

/** @param codes one byte each */
export function writeBlocks(type: BlockType, { d, m, scales, offsets }: BlockScales, codes: Uint8Array): Uint8Array {
  const [stride, groups] = [type.bytes, type.size / type.groupSize];
  const bytes = new Uint8Array(d.length * stride);
  if (type.exponent) for (const [i, power] of d.entries()) bytes[i * stride + type.d] = Math.log2(power) + 127;
  else writeHalves(bytes, stride, type.d, d);
  if (type.m !== undefined && m) writeHalves(bytes, stride, type.m, m);
  if (type.scales && scales) writeField(bytes, stride, type.scales, groups, scales);
  if (type.offsets && offsets) writeField(bytes, stride, type.offsets, groups, offsets);
  writeField(bytes, stride, type.codes, type.size, codes);
  return bytes;
}

/** For each group: value = step × levels[code] + start. */
export function groupScales(type: BlockType, stored: BlockScales): Record<"steps" | "starts", Float32Array> {
  const { d, m, scales, offsets } = stored;
  const [groups, zero] = [type.size / type.groupSize, type.scales?.zero ?? 0];
  const [steps, starts] = [new Float32Array(d.length * groups), new Float32Array(d.length * groups)];
  for (let group = 0; group < steps.length; group++) {
    const block = Math.floor(group / groups);
    steps[group] = d[block] * (scales ? scales[group] - zero : 1);
    if (m) starts[group] = m[block] * (offsets ? -offsets[group] : 1);
  }
  return { steps, starts };
}
