/** A few small graphs for each operator that has a gradient. */
import type { Backend } from "../../src/backends/backend.js";
import { rotary, selfAttention } from "../../src/graph/attention.js";
import { buildGraph, type GraphBuilder } from "../../src/graph/builder.js";
import type { Attributes, Graph } from "../../src/graph/graph.js";
import { causalConvolution, selectiveScan } from "../../src/graph/state-space.js";
import { floats, int64s } from "../../src/tensor/tensor.js";
import { randomFloats } from "./tiny.js";

export interface Case {
  shapes: number[][];
  build: (g: GraphBuilder, x: string[]) => string;
  positive?: boolean;
}

export const op = (name: string, shapes: number[][], attributes: Attributes = {}, positive = false): Case => ({
  shapes,
  positive,
  build: (g, x) => g.op(name, x, attributes),
});

/** An operator on one tensor, with further inputs that are constants. */
const given = (
  name: string,
  shape: number[],
  rest: (g: GraphBuilder) => string[],
  attributes: Attributes = {},
): Case => ({
  shapes: [shape],
  build: (g, [x]) => g.op(name, [x, ...rest(g)], attributes),
});

const sizes = (text: string): number[][] => text.split(" ").map((shape) => shape.split("x").map(Number));
const on = (name: string, shapes: string, attributes?: Attributes): Case => op(name, sizes(shapes), attributes);

const MATRIX = [3, 4];
const IMAGE = [2, 2, 3, 4];
const UNARY = "Abs Tanh Erf Gelu Softplus Relu LeakyRelu Elu HardSigmoid HardSwish Dropout Flatten".split(" ");

const NETWORK_CASES: Record<string, Case[]> = {
  ...Object.fromEntries(UNARY.map((name) => [name, [op(name, [MATRIX])]])),
  Reciprocal: [op("Reciprocal", [MATRIX], {}, true)],
  Cast: [op("Cast", [MATRIX], { to: 1 })],
  Clip: [given("Clip", MATRIX, (g) => [g.float(-0.5), g.float(0.6)])],
  Pow: [given("Pow", MATRIX, (g) => [g.float(2)])],
  Sum: [on("Sum", "3x4 4 3x1")],
  PRelu: [on("PRelu", "2x3x2 3x1")],
  Where: [
    {
      shapes: [MATRIX, [4]],
      build: (g, x) =>
        g.op("Where", [g.constant({ dtype: "bool", shape: [3, 1], data: Uint8Array.of(1, 0, 0) }), ...x]),
    },
  ],

  Squeeze: [given("Squeeze", [3, 1, 2], (g) => [g.int([1])])],
  Unsqueeze: [given("Unsqueeze", MATRIX, (g) => [g.int([1])])],
  Expand: [given("Expand", [3, 1], (g) => [g.int([2, 3, 4])])],
  Concat: [on("Concat", "2x3 2x1 2x2", { axis: -1 })],
  Split: [{ shapes: [MATRIX], build: (g, [x]) => g.multi("Split", [x, g.int([1, 2, 1])], 3, { axis: 1 })[1] }],
  Pad: ["constant", "reflect", "edge"].map((mode) => given("Pad", MATRIX, (g) => [g.int([1, 0, 2, 1])], { mode })),
  Slice: [given("Slice", IMAGE, (g) => [g.int([0, 3]), g.int([3, 0]), g.int([2, 3]), g.int([2, -1])])],
  Gather: [given("Gather", MATRIX, (g) => [g.constant(int64s([2, 2], [0, 2, 2, -1]))])],
  DepthToSpace: ["DCR", "CRD"].map((mode) => on("DepthToSpace", "1x8x1x2", { blocksize: 2, mode })),
  SpaceToDepth: [on("SpaceToDepth", "1x2x2x4", { blocksize: 2 })],
  Tile: [given("Tile", MATRIX, (g) => [g.int([2, 1])])],
  Resize: [
    given("Resize", IMAGE, (g) => ["", g.float([1, 1, 2, 1.7])], { mode: "linear" }),
    given("Resize", IMAGE, (g) => ["", "", g.int([2, 2, 6, 2])], { mode: "nearest" }),
    given("Resize", IMAGE, (g) => ["", "", g.int([5, 7])], {
      mode: "cubic",
      axes: [2, 3],
      coordinate_transformation_mode: "align_corners",
    }),
  ],

  MatMul: ["2x3x4 4x2", "2x1x3x4 3x4x2", "3x4 2x4x2"].map((shapes) => on("MatMul", shapes)),
  LayerNormalization: [on("LayerNormalization", "2x3x4 4 4"), on("LayerNormalization", "2x3x4 3x4", { axis: 1 })],
  InstanceNormalization: [on("InstanceNormalization", "2x3x5 3 3")],
  GroupNormalization: [on("GroupNormalization", "2x4x2x2 4 4", { num_groups: 2 })],
  BatchNormalization: [
    {
      shapes: [IMAGE, [2], [2]],
      build: (g, x) =>
        g.op("BatchNormalization", [
          ...x,
          ...[
            [1, -1],
            [0.5, 2],
          ].map((own) => g.constant(floats([2], Float32Array.from(own)))),
        ]),
    },
  ],

  Conv: [
    on("Conv", "2x2x4x3 3x2x3x2 3", { pads: [1, 0, 1, 1] }),
    on("Conv", "1x2x6x5 2x2x3x3", { strides: [2, 2], auto_pad: "SAME_UPPER" }),
    on("Conv", "1x2x6x5 2x2x1x1", { strides: [2, 3] }),
    on("Conv", "2x4x7 6x2x3 6", { group: 2, dilations: [2], pads: [1, 2] }),
    on("Conv", "1x3x4x4 3x1x3x3", { group: 3, auto_pad: "SAME_LOWER", strides: [2, 1] }),
    on("Conv", "1x1x3x3x3 2x1x2x2x2"),
  ],
  ConvTranspose: [
    on("ConvTranspose", "2x2x3x2 2x3x3x2 3", { strides: [2, 2], pads: [1, 0, 1, 0], output_padding: [1, 1] }),
    on("ConvTranspose", "1x4x3 4x1x2", { group: 2, dilations: [2] }),
    on("ConvTranspose", "1x2x3 2x2x3", { strides: [2], auto_pad: "SAME_UPPER" }),
  ],
  MaxPool: [on("MaxPool", "2x2x4x5", { kernel_shape: [3, 2], strides: [2, 2], pads: [1, 0, 1, 0], ceil_mode: 1 })],
  AveragePool: [0, 1].map((count_include_pad) =>
    on("AveragePool", "2x2x4x5", { kernel_shape: [3, 2], strides: [2, 2], pads: [1, 0, 1, 0], count_include_pad }),
  ),
  GlobalAveragePool: [op("GlobalAveragePool", [IMAGE])],
  GlobalMaxPool: [op("GlobalMaxPool", [IMAGE])],
};

export const POSITIONS = int64s([2, 3], [0, 1, 2, 0, 1, 2]);
export const ROPE = { frequencies: [1, 0.3], scale: 1.1 };
export const positions = (g: GraphBuilder) => g.input("positions", { dtype: "int64", shape: ["sequences", "length"] });

const withAxes = (name: string, axes: number[], keepdims: number): Case => ({
  shapes: [[2, 3, 4]],
  build: (g, [x]) => g.op(name, [x, g.int(axes)], { keepdims }),
});
const attention = (heads: number, kvHeads: number, window?: number): Case => ({
  shapes: [heads, kvHeads, kvHeads].map((count) => [6, 4 * count]),
  build: (g, x) => selfAttention(g, [...x, positions(g)], { heads, kvHeads, headDim: 4, window }),
});

const BROADCASTS = [
  [MATRIX, MATRIX],
  [MATRIX, [4]],
  [
    [3, 1],
    [2, 1, 4],
  ],
  [[], MATRIX],
];
export const CASES: Record<string, Case[]> = {
  ...Object.fromEntries(["Identity", "Neg", "Exp", "Sigmoid"].map((name) => [name, [op(name, [MATRIX])]])),
  ...Object.fromEntries(["Log", "Sqrt"].map((name) => [name, [op(name, [MATRIX], {}, true)]])),
  ...Object.fromEntries(
    ["Add", "Sub", "Mul", "Div", "Max", "Min"].map((name) => [
      name,
      [
        ...BROADCASTS.map((shapes) => op(name, shapes, {}, name === "Div")),
        ...(name === "Max" || name === "Min" ? [on(name, "3x4"), on(name, "3x4 3x4 3x4")] : []),
      ],
    ]),
  ),
  ...Object.fromEntries(
    ["ReduceSum", "ReduceMean", "ReduceMax"].map((name) => [
      name,
      [withAxes(name, [1], 1), withAxes(name, [0, -1], 0), op(name, [MATRIX], { keepdims: 0 })],
    ]),
  ),
  ...Object.fromEntries(
    ["Softmax", "LogSoftmax"].map((name) => [name, [op(name, [MATRIX]), op(name, [MATRIX], { axis: 0 })]]),
  ),
  Reshape: [{ shapes: [MATRIX], build: (g, [x]) => g.op("Reshape", [x, g.int([-1, 2])]) }],
  ...NETWORK_CASES,
  Transpose: [op("Transpose", [[2, 3, 4]], { perm: [1, 2, 0] })],
  GatherElements: [
    {
      shapes: [MATRIX],
      build: (g, [x]) => g.op("GatherElements", [x, g.constant(int64s([3, 2], [0, 0, 3, 1, 2, 2]))], { axis: 1 }),
    },
  ],
  Gemm: [
    op("Gemm", [MATRIX, [4, 2]]),
    op("Gemm", [MATRIX, [2, 4], [2]], { transB: 1 }),
    op("Gemm", [MATRIX, [3, 2], [4, 1]], { transA: 1, alpha: { float: 0.5 }, beta: { float: 2 } }),
    op("Gemm", [MATRIX, [2, 3], [4, 2]], { transA: 1, transB: 1 }),
  ],
  RMSNormalization: [
    op("RMSNormalization", [MATRIX, [4]], { epsilon: { float: 0.1 } }),
    op("RMSNormalization", [[2, 3, 4], MATRIX], { axis: 1 }),
  ],
  "mtcli.Rotary": [
    { shapes: [[6, 8]], build: (g, [x]) => rotary(g, x, positions(g), 2, ROPE) },
    { shapes: [[6, 12]], build: (g, [x]) => rotary(g, x, positions(g), 2, { ...ROPE, partial: true }) },
  ],
  "mtcli.SelfAttention": [
    attention(2, 2),
    attention(4, 2),
    attention(3, 1, 2),
    {
      shapes: [[6, 16], [6, 8], [6, 8], [4]],
      build: (g, [q, k, v, sinks]) =>
        selfAttention(g, [q, k, v, positions(g), sinks], { heads: 4, kvHeads: 2, headDim: 4, window: 2 }),
    },
  ],
  "mtcli.CausalConvolution": [
    {
      shapes: [
        [6, 2],
        [2, 1, 3],
      ],
      build: (g, [x, taps]) => causalConvolution(g, x, taps, positions(g), 3),
    },
  ],
  "mtcli.SelectiveScan": [
    {
      shapes: [
        [6, 8],
        [6, 4],
        [6, 6],
        [6, 6],
      ],
      build: (g, x) => selectiveScan(g, [...x, positions(g)], { heads: 4, headDim: 2, groups: 2, stateSize: 3 }),
    },
  ],
};

export function graphOf({ shapes, build }: Case): Graph {
  return buildGraph((g) => {
    const inputs = shapes.map((shape, i) => g.input(`x${i}`, { dtype: "float32", shape }));
    g.output("output", build(g, inputs));
  });
}

export function inputsOf({ shapes, positive }: Case) {
  const tensors = shapes.map((shape, i) => randomFloats(shape, i + 1));
  if (positive) for (const { data } of tensors) data.set(data.map((value) => 0.5 + Math.abs(value)));
  return Object.fromEntries(tensors.map((tensor, i) => [`x${i}`, tensor]));
}

/** With the shape of its result, as an imported graph has that from its trial run. */
export async function measuredGraph(backend: Backend, own: Case) {
  const graph = graphOf(own);
  const { shape } = (await backend.run(graph, { ...inputsOf(own), positions: POSITIONS })).output;
  return { graph: { ...graph, shapes: new Map([[graph.nodes.slice(-2)[0].outputs[0], shape]]) }, shape };
}
