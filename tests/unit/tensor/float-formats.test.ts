import { describe, expect, test } from "vitest";
import { firstNonFinite, narrow, roundTo, widen } from "../../../src/tensor/float-formats.js";
import { floats } from "../../../src/tensor/tensor.js";
import { range } from "../../support/numbers.js";

const vector = (values: readonly number[]) => floats([values.length], Float32Array.from(values));
const PATTERNS = range(0x10000);

describe.each([
  { dtype: "float16", fraction: 10, bias: 15, infinity: 0x7c00, largest: 65504 },
  { dtype: "bfloat16", fraction: 7, bias: 127, infinity: 0x7f80, largest: 3.3895313892515355e38 },
] as const)("$dtype", ({ dtype, fraction, bias, infinity, largest }) => {
  /** IEEE 754's formula, carried on into the pattern of infinity, where it gives the value that overflows. */
  const magnitude = (bits: number): number => {
    const [exponent, digits] = [bits >> fraction, (bits % 2 ** fraction) / 2 ** fraction];
    return exponent === 0 ? digits * 2 ** (1 - bias) : (1 + digits) * 2 ** (exponent - bias);
  };
  const decode = (bits: number): number => {
    const rest = bits & 0x7fff;
    return rest > infinity ? Number.NaN : (bits >> 15 ? -1 : 1) * (rest === infinity ? Infinity : magnitude(rest));
  };
  const all = { dtype, shape: [0x10000], data: Uint16Array.from(PATTERNS) };

  test("all 65,536 patterns widen to their values, and narrow to themselves", () => {
    const wide = widen(all);
    const back = narrow(wide, dtype).data;
    expect(PATTERNS.filter((bits) => !Object.is(wide.data[bits], decode(bits)))).toEqual([]);
    expect(PATTERNS.filter((bits) => !Object.is(decode(back[bits]), decode(bits)))).toEqual([]);
  });

  test.each([0, 0x8000])("every tie goes to even, and one float32 step from it to the nearer (sign %i)", (sign) => {
    const lower = range(infinity);
    for (const step of [-1, 0, 1]) {
      const values = vector(lower.map((bits) => ((sign ? -1 : 1) * (magnitude(bits) + magnitude(bits + 1))) / 2));
      const words = new Uint32Array(values.data.buffer);
      for (const i of lower) words[i] += step;
      const expected = (bits: number): number => sign + bits + (step === 0 ? bits % 2 : Number(step > 0));
      const { data } = narrow(values, dtype);
      expect(lower.filter((bits) => data[bits] !== expected(bits))).toEqual([]);
      expect(lower.filter((bits) => !Object.is(roundTo(dtype, values.data[bits]), decode(expected(bits))))).toEqual([]);
    }
  });

  test("what is too large becomes infinite, and what is too small keeps its sign", () => {
    const values = [largest, 3.4e38, -3.4e38, 1e-45, -1e-45, Number.NaN];
    expect(values.map((value) => roundTo(dtype, value))).toEqual([largest, Infinity, -Infinity, 0, -0, Number.NaN]);
  });

  test("a NaN whose payload is all in the dropped bits stays a NaN", () => {
    const nan = floats([1], new Float32Array(Uint32Array.of(0x7f800001).buffer));
    expect(decode(narrow(nan, dtype).data[0])).toBeNaN();
  });

  test("the first Inf or NaN is found", () => {
    expect(firstNonFinite(all)).toBe(infinity);
    expect(firstNonFinite(narrow(vector([0, Number.NEGATIVE_INFINITY]), dtype))).toBe(1);
    expect(firstNonFinite(narrow(vector([Number.NaN, -largest]), dtype))).toBe(0);
    expect(firstNonFinite(narrow(vector([0, -largest, Number.NaN]), dtype))).toBe(2);
    expect(firstNonFinite(narrow(vector([0, -largest, largest]), dtype))).toBe(-1);
  });
});
