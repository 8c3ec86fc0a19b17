import { buildGraph } from "../graph/builder.js";
import type { Graph } from "../graph/graph.js";
import { floats } from "../tensor/tensor.js";
import type { Values } from "./backend.js";

const SQUARE = buildGraph((g) => g.output("y", g.op("Gemm", [g.input("x"), "x"], {}, "y")));

/** A product of two square matrices, in which every entry of `y` is `size` ÷ 4. */
export function productProbe(size: number): [Graph, Values] {
  return [SQUARE, { x: floats([size, size], new Float32Array(size * size).fill(0.5)) }];
}
