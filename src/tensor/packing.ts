/** Codes of 2 to 8 bits, packed with no gaps. */
import type { Shape } from "./tensor.js";

/** Bytes in one packed row, which is padded to whole 32-bit words. */
export function packedRowBytes(columns: number, bits: number): number {
  return 4 * Math.ceil((columns * bits) / 32);
}

/** Packs one byte per code into rows of `rowBytes`, the first code in the lowest bits. Padding is zero. */
export function packRows(
  codes: Uint8Array,
  [rows, columns]: Shape,
  bits: number,
  rowBytes = packedRowBytes(columns, bits),
): Uint8Array {
  const packed = new Uint8Array(rows * rowBytes);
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
