import { kernels, scratchArrays } from "../core/wasm.js";
import { type FloatDType, type Floats, floats, type Tensor } from "./tensor.js";

const scratch = new Float32Array(1);
const scratchBits = new Uint32Array(scratch.buffer);

function bfloat16Bits(value: number): number {
  scratch[0] = value;
  const bits = scratchBits[0];
  return Number.isNaN(value) ? 0x7fc0 : (bits + 0x7fff + ((bits >>> 16) & 1)) >>> 16;
}

function float16Bits(value: number): number {
  scratch[0] = value;
  const sign = (scratchBits[0] >>> 16) & 0x8000;
  const bits = scratchBits[0] & 0x7fffffff;
  if (bits > 0x7f800000) return 0x7e00;
  if (bits >= 0x47800000) return sign | 0x7c00;
  if (bits >= 0x38800000) return sign | ((bits - 0x38000000 + 0xfff + ((bits >>> 13) & 1)) >>> 13);
  // Subnormal: float32 has steps of 2^-24 just above 0.5, so the addition does the rounding.
  scratch[0] = Math.abs(scratch[0]) + 0.5;
  return sign | (scratchBits[0] - 0x3f000000);
}

let float16Table: Float32Array | undefined;

function float16Values(): Float32Array {
  float16Table ??= Float32Array.from({ length: 0x10000 }, (_, bits) => {
    const sign = bits & 0x8000 ? -1 : 1;
    const exponent = (bits >> 10) & 0x1f;
    const fraction = bits & 0x3ff;
    if (exponent === 0x1f) return fraction ? Number.NaN : sign * Number.POSITIVE_INFINITY;
    return sign * (exponent ? (1024 + fraction) * 2 ** (exponent - 25) : fraction * 2 ** -24);
  });
  return float16Table;
}

/** The nearest value that `dtype` can hold, ties to even. */
export function roundTo(dtype: FloatDType, value: number): number {
  if (dtype === "float32") return Math.fround(value);
  if (dtype === "float16") return float16Values()[float16Bits(value)];
  scratchBits[0] = bfloat16Bits(value) << 16;
  return scratch[0];
}

const TILE = 1 << 13;

/** Copies the values to the kernels' memory a tile at a time, padded with zeros, beside room for as many floats. */
function inTiles(data: Uint16Array, use: (start: number, halves: Uint16Array, wide: Float32Array) => void): void {
  const [words, wide] = scratchArrays([TILE / 2, TILE]);
  const halves = new Uint16Array(words.buffer, words.byteOffset, TILE);
  for (let start = 0; start < data.length; start += TILE) {
    const count = Math.min(TILE, data.length - start);
    halves.set(data.subarray(start, start + count));
    halves.fill(0, count, count + 8);
    use(start, halves.subarray(0, count), wide.subarray(0, count));
  }
}

/** Exact. A float32 tensor is returned as it is. Otherwise the values go to the start of `room`, if that is given. */
export function widen(tensor: Tensor<FloatDType>, room?: Float32Array): Floats {
  if (tensor.dtype === "float32") return tensor;
  const source = tensor.data;
  const result = floats(tensor.shape, room?.subarray(0, source.length));
  if (tensor.dtype === "bfloat16") {
    inTiles(source, (start, halves, wide) => {
      kernels().widenBfloat16(halves.byteOffset, wide.byteOffset, halves.length);
      result.data.set(wide, start);
    });
  } else {
    const [values, table] = [result.data, float16Values()];
    for (let i = 0; i < source.length; i++) values[i] = table[source[i]];
  }
  return result;
}

/** Rounds to the nearest value, ties to even. */
export function narrow(tensor: Floats, dtype: FloatDType): Tensor<FloatDType> {
  if (dtype === "float32") return tensor;
  const source = tensor.data;
  const data = new Uint16Array(source.length);
  const convert = dtype === "bfloat16" ? bfloat16Bits : float16Bits;
  for (let i = 0; i < source.length; i++) data[i] = convert(source[i]);
  return { dtype, shape: tensor.shape, data };
}

function allFinite(data: Uint16Array, exponent: number): boolean {
  let found = 0;
  inTiles(data, (_, halves) => {
    found |= kernels().hasFullExponent(halves.byteOffset, halves.length, exponent);
  });
  return !found;
}

/** The index of the first Inf or NaN, or −1. */
export function firstNonFinite(tensor: Tensor<FloatDType>): number {
  if (tensor.dtype === "float32") {
    const { data } = tensor;
    for (let i = 0; i < data.length; i++) if (!Number.isFinite(data[i])) return i;
    return -1;
  }
  const { data } = tensor;
  const exponent = tensor.dtype === "float16" ? 0x7c00 : 0x7f80;
  if (allFinite(data, exponent)) return -1;
  for (let i = 0; i < data.length; i++) if ((data[i] & exponent) === exponent) return i;
  return -1;
}
