import { readdirSync, renameSync, statSync } from "node:fs";
import { join } from "node:path";
import { afterAll, expect, test } from "vitest";
import { type Backend, floatsIn } from "../../../src/backends/backend.js";
import { openBackend } from "../../../src/backends/device.js";
import { writeOnnxFile } from "../../../src/formats/onnx/file.js";
import { MATMUL_NBITS, toMatMulNBits } from "../../../src/formats/onnx/matmul-nbits.js";
import { buildGraph } from "../../../src/graph/builder.js";
import { toModelProto } from "../../../src/graph/proto.js";
import { placeholder, weightOf } from "../../../src/model/weight.js";
import { packRows } from "../../../src/tensor/quantized.js";
import { Random } from "../../../src/tensor/random.js";
import { type Floats, sourceOf } from "../../../src/tensor/tensor.js";
import { product, toMatrix, transposed } from "../../support/matrices.js";
import { maxDifference, range } from "../../support/numbers.js";
import { scratchFolders } from "../../support/scratch.js";
import { randomFloats } from "../../support/tiny.js";

const scratch = scratchFolders();
const backend = await openBackend();
afterAll(() => backend.close());

const matrixType = (columns: number) => ({ dtype: "float32", shape: ["rows", columns] }) as const;

async function runFile(engine: Backend, path: string, x: Floats): Promise<Float32Array> {
  const session = await engine.openFile(path);
  try {
    return floatsIn(await session.run({ x }), "y").data;
  } finally {
    await session.close();
  }
}

const LAYOUTS: [inputs: number, groupSize: number | null][] = [
  [96, 16],
  [96, 32],
  [96, null],
  [100, null],
  [512, 256],
  [512, null],
];
const CASES = LAYOUTS.flatMap(([inputs, groupSize]) =>
  ([4, 8] as const).flatMap((bits) => [true, false].map((symmetric) => ({ inputs, groupSize, bits, symmetric }))),
);

test.each(CASES)(
  "MatMulNBits with N = 5, K = $inputs, int$bits, groups of $groupSize, symmetric $symmetric",
  async ({ inputs, ...settings }) => {
    const format = { kind: "int", scaleDType: "float32", ...settings } as const;
    const size = format.groupSize ?? inputs;
    const random = new Random(inputs);
    const draw = (length: number) => Uint8Array.from({ length }, () => random.integer(2 ** format.bits));
    const [shape, codes] = [[5, inputs], draw(5 * inputs)];
    const scales = randomFloats([5, inputs / size], 0, 2 ** -format.bits).data;
    const zeroPoints = format.symmetric ? undefined : draw(scales.length);
    const weight = weightOf({ format, shape, codes: packRows(codes, shape, format.bits), scales, zeroPoints });

    const { attributes, tensors } = toMatMulNBits("w", weight, format);
    const graph = buildGraph((g) => {
      const operands = [g.input("x", matrixType(inputs)), ...Object.keys(tensors)];
      g.output("y", g.op(MATMUL_NBITS, operands, attributes), matrixType(5));
    });
    const path = join(scratch(), "model.onnx");
    await writeOnnxFile(path, toModelProto(graph), new Map(Object.entries(tensors)));

    const valueAt = (index: number): number => {
      const group = Math.floor(index / size);
      return scales[group] * (codes[index] - (zeroPoints?.[group] ?? 2 ** (format.bits - 1)));
    };
    const values = range(5).map((row) => range(inputs).map((column) => valueAt(row * inputs + column)));
    // One row takes another kernel than several.
    for (const x of [randomFloats([1, inputs]), randomFloats([3, inputs])]) {
      const expected = product(toMatrix(x), transposed(values)).flat();
      expect(maxDifference(await runFile(backend, path, x), expected)).toBeLessThan(1e-4);
    }
  },
);

test.each([512, 48, 8])("MatMulNBits refuses blocks of %i", (groupSize) => {
  const format = { kind: "int", bits: 4, groupSize, symmetric: true, scaleDType: "float32" } as const;
  expect(() => toMatMulNBits("up_proj", placeholder([5, 1536], format), format)).toThrow(
    new RegExp(`up_proj with groups of ${groupSize}.*16, 32, 64, 128, 256`),
  );
});

test("weights past the file limit become external data, which both engines load after the folder moves", async () => {
  const widths = [130, 131, 132, 133, 2];
  const matrices = range(4).map((i) => randomFloats([widths[i], widths[i + 1]], i, 0.1));
  const graph = buildGraph((g) => {
    const y = matrices.reduce((x, _, i) => g.op("MatMul", [x, `w${i}`]), g.input("x", matrixType(130)));
    g.output("y", y, matrixType(2));
  });
  const initializers = new Map(matrices.map((matrix, i) => [`w${i}`, sourceOf(matrix)]));
  const [folder, moved] = [scratch(), join(scratch(), "moved")];
  expect(await writeOnnxFile(join(scratch(), "model.onnx"), toModelProto(graph), initializers)).toBe(0);
  expect(await writeOnnxFile(join(folder, "model.onnx"), toModelProto(graph), initializers, 205_000)).toBe(2);
  renameSync(folder, moved);
  expect(readdirSync(moved).sort()).toEqual(["model.onnx", "model.onnx_data", "model.onnx_data_1"]);
  for (const name of readdirSync(moved)) expect(statSync(join(moved, name)).size).toBeLessThanOrEqual(205_000);

  const x = randomFloats([2, 130]);
  const expected = matrices.map(toMatrix).reduce(product, toMatrix(x)).flat();
  const wasm = await openBackend("wasm");
  for (const engine of [backend, wasm]) {
    expect(maxDifference(await runFile(engine, join(moved, "model.onnx"), x), expected)).toBeLessThan(1e-4);
  }
  await wasm.close();
});
