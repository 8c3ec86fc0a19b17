import { expect, test } from "vitest";
import {
  dequantize,
  packRows,
  type QuantizedTensor,
  quantizedByteLength,
  quantizedRows,
  stackQuantized,
  unpackRows,
} from "../../../src/tensor/quantized.js";
import { Random } from "../../../src/tensor/random.js";

const FORMAT = { kind: "int", bits: 4, groupSize: 2, symmetric: false, scaleDType: "float16" } as const;
const TENSOR: QuantizedTensor = {
  format: FORMAT,
  shape: [2, 4],
  codes: Uint8Array.of(0xf0, 0x98, 0, 0, 0x21, 0x43, 0, 0),
  scales: Float32Array.of(0.5, -2, 1, 0.25),
  zeroPoints: Uint8Array.of(3, 7, 0, 15),
};

test("the first code takes the lowest bits, and each row is padded to 32 bits", () => {
  const codes = Uint8Array.of(1, 2, 3, 13, 14, 15);
  expect([...packRows(codes, [2, 3], 4)]).toEqual([0x21, 0x03, 0, 0, 0xed, 0x0f, 0, 0]);
  expect([...packRows(codes, [2, 3], 8)]).toEqual([1, 2, 3, 0, 13, 14, 15, 0]);
  expect([...packRows(codes, [2, 3], 4, 2)]).toEqual([0x21, 0x03, 0xed, 0x0f]);
});

test.each([4, 8])("%i-bit codes come back from rows of any length", (bits) => {
  const random = new Random(bits);
  for (const columns of [1, 7, 8, 9, 100]) {
    const codes = Uint8Array.from({ length: 3 * columns }, () => random.integer(2 ** bits));
    expect(unpackRows(packRows(codes, [3, columns], bits), [3, columns], bits)).toEqual(codes);
  }
});

test("a value is its scale times its code less the zero point, which is 8 if there is none", () => {
  expect([...dequantize(TENSOR).data]).toEqual([-1.5, 6, -2, -4, 1, 2, -3, -2.75]);
  const format = { ...FORMAT, groupSize: null, symmetric: true };
  const perChannel = { ...TENSOR, format, scales: Float32Array.of(1, -2), zeroPoints: undefined };
  expect([...dequantize(perChannel).data]).toEqual([-8, 7, 0, 1, 14, 12, 10, 8]);
});

test("rows can be taken apart and stacked", () => {
  const swapped = stackQuantized([quantizedRows(TENSOR, [1, 2]), quantizedRows(TENSOR, [0, 1])]);
  expect([...dequantize(swapped).data]).toEqual([1, 2, -3, -2.75, -1.5, 6, -2, -4]);
});

test("the size counts codes, scales and packed zero points", () => {
  expect(quantizedByteLength({ ...FORMAT, groupSize: 64 }, [16, 128])).toBe(16 * 64 + 16 * 2 * 2 + 16);
});
