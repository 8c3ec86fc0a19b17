import { describe, expect, test } from "vitest";
import { floatsIn } from "../../../src/backends/backend.js";
import { differentiate, gradientOf } from "../../../src/graph/autodiff.js";
import { buildGraph } from "../../../src/graph/builder.js";
import { roundValues } from "../../../src/graph/rounding.js";
import type { InputRounding } from "../../../src/tensor/codecs/codec.js";
import { E2M1, E4M3, type Levels, nearestLevel } from "../../../src/tensor/levels.js";
import { packRows, unpackRows } from "../../../src/tensor/packing.js";
import { floats } from "../../../src/tensor/tensor.js";
import { sharedEngine } from "../../support/engine.js";
import { randomFloats } from "../../support/tiny.js";

const { backend } = await sharedEngine();

const closest = ({ values }: Levels, x: number): number =>
  values.reduce((a, b) => (Math.abs(b - x) < Math.abs(a - x) ? b : a));

test("the small floats have the values and bit patterns of their specifications", () => {
  expect([...E2M1.values.subarray(7)]).toEqual([0, 0.5, 1, 1.5, 2, 3, 4, 6]);
  expect([0x01, 0x08, 0x38, 0x7e, 0xb8, 0x80].map((bits) => E4M3.values[E4M3.codes[bits]])).toEqual([
    2 ** -9,
    2 ** -6,
    1,
    448,
    -1,
    0,
  ]);
  expect([E4M3.codes[0x7f], E4M3.values.length]).toEqual([255, 253]);
});

test.each([E2M1, E4M3])("the lookup finds the nearest level up to $largest", (levels) => {
  const values = randomFloats([2000]).data.map((value, i) => value * 2 ** ((i % 22) - 11));
  expect(values.map((x) => levels.values[nearestLevel(levels, x)])).toEqual(values.map((x) => closest(levels, x)));
});

test("codes of 3 bits run across bytes", () => {
  const codes = Uint8Array.of(7, 0, 5, 1, 6);
  expect([...packRows(codes, [1, 5], 3)]).toEqual([0b01000111, 0b01100011, 0, 0]);
  expect(unpackRows(packRows(codes, [1, 5], 3), [1, 5], 3)).toEqual(codes);
});

const INT8 = { values: Float32Array.from({ length: 256 }, (_, i) => i - 128) } as Levels;
const CALIBRATED = 0.03;

describe.each<[InputRounding, number, Levels, (peak: number) => number]>([
  [{ type: "fp8", per: "tensor" }, 64, E4M3, () => CALIBRATED],
  [{ type: "fp8", per: 32 }, 32, E4M3, (peak) => peak / 448],
  [{ type: "int8", per: "token" }, 64, INT8, (peak) => peak / 127.5],
  [{ type: "nvfp4" }, 16, E2M1, (peak) => closest(E4M3, (peak / 6) * CALIBRATED) / CALIBRATED],
  [{ type: "mxfp4" }, 32, E2M1, (peak) => 2 ** Math.floor(Math.log2(peak / 3.5))],
])("inputs rounded as %j", (rounding, size, levels, scaleOf) => {
  const x = randomFloats([6, 64]);
  // Rows of many sizes, and one of zeros. The peak is positive, since −127.5 is a tie.
  x.data.set(x.data.map((value, i) => (i < 64 ? 0 : (i % 64 === 0 ? 5.1 : value) * 8 ** ((i >> 6) - 4))));
  const graph = buildGraph((g) => {
    const input = g.input("x", { dtype: "float32", shape: ["tokens", 64] });
    g.output("y", roundValues(g, input, 64, rounding, g.float([CALIBRATED])));
  });

  test("are the nearest values on the runtime's grid", async () => {
    const { data } = floatsIn(await backend.run(graph, { x }), "y");
    for (const [i, value] of x.data.entries()) {
      const scale = scaleOf(Math.max(...x.data.subarray(i - (i % size), i - (i % size) + size).map(Math.abs)));
      expect(Math.abs(data[i] - (scale && scale * closest(levels, value / scale)))).toBeLessThanOrEqual(
        1e-6 * Math.abs(value),
      );
    }
  });

  test("pass the gradient straight through", async () => {
    const dy = floats(x.shape, new Float32Array(x.data.length).fill(0.37));
    const results = await backend.run(differentiate(graph, "y", ["x"]), { x, [gradientOf("y")]: dy });
    const { data } = floatsIn(results, gradientOf("x"));
    expect(data.every(Number.isFinite)).toBe(true);
    // All but the peaks, and what is clipped.
    expect(data.subarray(256, 320).filter((value) => Math.abs(value - 0.37) < 1e-5).length).toBeGreaterThan(56);
  });
});
