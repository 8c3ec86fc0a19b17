/** Products of int8 matrices, which some processors do three times as fast as those of float32. */
import { type Backend, floatsIn } from "../backends/backend.js";
import { buildGraph, type GraphBuilder } from "../graph/builder.js";
import type { ValueType } from "../graph/graph.js";
import { BYTE_PEAK, BYTE_ZERO } from "../kernels/bytes.js";
import type { Tensor } from "../tensor/tensor.js";

export const BYTE_PRODUCT = "com.microsoft.MatMulIntegerToFloat";

export const [SIGNED, UNSIGNED]: ValueType[] = [{ dtype: "int8" }, { dtype: "uint8" }];

export const ZERO_POINT: Tensor<"uint8"> = { dtype: "uint8", shape: [], data: Uint8Array.of(BYTE_ZERO) };

/** A·B for an unsigned A with scales `[rows, 1]`, and a signed B with scales `[columns]`. */
export function byteProduct(g: GraphBuilder, a: string, aScales: string, b: string, bScales: string): string {
  return g.op(BYTE_PRODUCT, [a, b, aScales, bScales, g.once("byte zero", () => g.constant(ZERO_POINT))]);
}

const PROBE = buildGraph((g) =>
  g.output("y", byteProduct(g, g.input("a", UNSIGNED), g.float(1), g.input("b", SIGNED), g.float(1))),
);

/**
 * Whether the backend is a native CPU engine with an instruction for these products (VNNI on x86). Without one, ONNX
 * Runtime adds pairs of them in 16 bits, which the largest codes overflow.
 */
export async function multipliesBytes(backend: Backend): Promise<boolean> {
  if (!/^onnxruntime .*\(cpu\)$/.test(backend.name)) return false;
  const size = 64;
  const shape = [size, size];
  const a: Tensor = { dtype: "uint8", shape, data: new Uint8Array(size * size).fill(BYTE_ZERO + BYTE_PEAK) };
  const b: Tensor = { dtype: "int8", shape, data: new Int8Array(size * size).fill(BYTE_PEAK) };
  return floatsIn(await backend.run(PROBE, { a, b }), "y").data.every((sum) => sum === size * BYTE_PEAK ** 2);
}
