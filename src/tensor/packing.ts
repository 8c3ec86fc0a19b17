/** Codes of 2 to 8 bits, packed with no gaps. */
import type { Shape } from "./tensor.js";

/** Bytes in one packed row, which is padded to whole 32-bit words. */
export function packedRowBytes(columns: number, bits: number): number {
  return 4 * Math.ceil((columns * bits) / 32);
}

/** Eight codes at a time where they are aligned. */
function packNibbles(codes: Uint8Array, packed: Uint8Array): void {
  const count = codes.byteOffset % 4 ? 0 : packed.length >> 2;
  const [from, to] = [
    new Int32Array(codes.buffer, count && codes.byteOffset, 2 * count),
    new Int32Array(packed.buffer, 0, count),
  ];
  for (let i = 0; i < count; i++) {
    const low = (from[2 * i] | (from[2 * i] >>> 4)) & 0x00ff00ff;
    const high = (from[2 * i + 1] | (from[2 * i + 1] >>> 4)) & 0x00ff00ff;
    to[i] = ((low | (low >>> 8)) & 0xffff) | ((high | (high >>> 8)) << 16);
  }
  for (let i = 4 * count; i < packed.length; i++) packed[i] = codes[2 * i] | (codes[2 * i + 1] << 4);
}

/** Packs one byte per code into rows of `rowBytes`, the first code in the lowest bits. Padding is zero. */
export function packRows(
  codes: Uint8Array,
  [rows, columns]: Shape,
  bits: number,
  rowBytes = packedRowBytes(columns, bits),
): Uint8Array {
  const packed = new Uint8Array(rows * rowBytes);
  if (8 * rowBytes === columns * bits && (bits === 4 || bits === 8)) {
    if (bits === 8) packed.set(codes);
    else packNibbles(codes, packed);
    return packed;
  }
  for (let row = 0; row < rows; row++) {
    const [from, to] = [row * columns, row * rowBytes];
    for (let i = 0; i < columns; i++) {
      const at = to + ((i * bits) >> 3);
      const shifted = codes[from + i] << ((i * bits) & 7);
      packed[at] |= shifted;
      if (shifted > 255) packed[at + 1] |= shifted >> 8;
    }
  }
  return packed;
}

export function unpackRows(
  packed: Uint8Array,
  [rows, columns]: Shape,
  bits: number,
  rowBytes = packedRowBytes(columns, bits),
): Uint8Array {
  const codes = new Uint8Array(rows * columns);
  if (8 * rowBytes === columns * bits && (bits === 4 || bits === 8)) {
    const pairs = new Uint16Array(codes.buffer, 0, codes.length >> 1);
    if (bits === 8) codes.set(packed.subarray(0, codes.length));
    else for (let i = 0; i < pairs.length; i++) pairs[i] = (packed[i] | (packed[i] << 4)) & 0x0f0f;
    return codes;
  }
  const mask = (1 << bits) - 1;
  for (let row = 0; row < rows; row++) {
    const [from, to] = [row * rowBytes, row * columns];
    for (let i = 0; i < columns; i++) {
      const at = from + ((i * bits) >> 3);
      const shift = (i * bits) & 7;
      codes[to + i] = ((shift + bits > 8 ? packed[at] | (packed[at + 1] << 8) : packed[at]) >> shift) & mask;
    }
  }
  return codes;
}
