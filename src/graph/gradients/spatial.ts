/** Convolutions and pooling, over any number of spatial axes. Their sizes must be known. */
import { elementCount, floats, type Shape } from "../../tensor/tensor.js";
import type { GraphBuilder } from "../builder.js";
import { type Attributes, intAttribute, intsAttribute } from "../graph.js";
import { channelsLast, patches, type Window, windowIndex, windowOf } from "../windows.js";
import { scatterAdd } from "./layout.js";
import { asFloat, type Backward, type GradientRule, type Rules } from "./rule.js";

const spatial = (shape: readonly unknown[]): number[] => shape.slice(2).map(Number);

/** The attributes that take a value from the window's narrow side back to its wide one, or the other way. */
function attributesOf({ wide, narrow, kernel, strides, dilations, before }: Window, transposed: boolean): Attributes {
  const excess = wide.map(
    (size, i) => (narrow[i] - 1) * strides[i] + (kernel[i] - 1) * dilations[i] + 1 - before[i] - size,
  );
  const common = { strides, dilations, pads: [...before, ...excess.map((own) => Math.max(0, own))] };
  return transposed ? { ...common, output_padding: excess.map((own) => Math.max(0, -own)) } : common;
}

/** Σ over places of the narrow side's channels times the wide side's patches, in the shape of the weight. */
function weightGradient(
  g: GraphBuilder,
  window: Window,
  wide: string,
  narrow: string,
  shape: Shape,
  groups: number,
): string {
  const [taps, [rows, columns]] = [elementCount(window.kernel), shape];
  const windows = patches(g, wide, g.constant(windowIndex(window)));
  const others = channelsLast(g, narrow);
  const matrices = (x: string, sizes: number[], perm: number[]): string =>
    g.op("Transpose", [g.op("Reshape", [x, g.int(sizes)])], { perm });
  const product =
    groups === 1
      ? g.op("Gemm", [g.op("Flatten", [others], { axis: 2 }), g.op("Flatten", [windows], { axis: 2 })], { transA: 1 })
      : g.op("MatMul", [
          matrices(others, [-1, groups, rows / groups], [1, 2, 0]),
          g.op("Reshape", [
            matrices(windows, [-1, taps, groups, columns], [2, 0, 1, 3]),
            g.int([groups, -1, taps * columns]),
          ]),
        ]);
  return g.op("Reshape", [matrices(product, [rows, taps, columns], [0, 2, 1]), g.int(shape)]);
}

/** With strides of 1 the way back is a plain convolution with the kernel turned round, which engines run faster. */
function convolveBack(g: GraphBuilder, window: Window, dy: string, weight: string, group: number): string {
  const { wide, narrow, kernel, strides, dilations, before } = window;
  const reach = kernel.map((size, i) => (size - 1) * dilations[i]);
  const pads = [...reach.map((own, i) => own - before[i]), ...wide.map((size, i) => size + before[i] - narrow[i])];
  if (group > 1 || strides.some((stride) => stride > 1) || pads.some((pad) => pad < 0))
    return g.op("ConvTranspose", [dy, weight], { ...attributesOf(window, true), group });
  const axes = kernel.map((_, i) => i + 2);
  const each = (value: number): string => g.int(axes.map(() => value));
  const turned = g.op("Slice", [weight, each(-1), each(-(2 ** 31)), g.int(axes), each(-1)]);
  return g.op("Conv", [dy, g.op("Transpose", [turned], { perm: [1, 0, ...axes] })], { dilations, pads });
}

const convolution: GradientRule = ({ g, node, x, dy, inputShape, outputShape }) => {
  const shape = inputShape(1).map(Number);
  const window = windowOf(node, spatial(inputShape(0)), spatial(outputShape()), shape.slice(2));
  const group = intAttribute(node, "group", 1);
  const bias = x[2] && g.op("ReduceSum", [dy, g.int([...shape.keys()].filter((axis) => axis !== 1))], { keepdims: 0 });
  return node.op === "Conv"
    ? [convolveBack(g, window, dy, x[1], group), weightGradient(g, window, x[0], dy, shape, group), bias]
    : [
        g.op("Conv", [dy, x[1]], { ...attributesOf(window, false), group }),
        weightGradient(g, window, dy, x[0], shape, group),
        bias,
      ];
};

/** Each output's gradient, over the number of values that it is the mean of, goes back to its whole window. */
const averagePool: GradientRule = ({ g, node, x, dy, inputShape, outputShape }: Backward) => {
  const kernel = intsAttribute(node, "kernel_shape");
  const window = windowOf(node, spatial(inputShape(0)), spatial(outputShape()), kernel);
  const ones = (shape: Shape): string =>
    g.constant(floats([1, 1, ...shape], new Float32Array(elementCount(shape)).fill(1)));
  const counted = g.op("Conv", [ones(window.wide), ones(kernel)], attributesOf(window, false));
  const share = g.op("Div", [g.op("AveragePool", [ones(window.wide)], node.attributes), counted]);
  const planes = g.op("Reshape", [g.op("Mul", [dy, share]), g.int([-1, 1, ...window.narrow])]);
  const spread = g.op("ConvTranspose", [planes, ones(kernel)], attributesOf(window, true));
  return [g.op("Reshape", [spread, g.op("Shape", [x[0]])])];
};

export const SPATIAL_RULES: Rules = {
  Conv: convolution,
  ConvTranspose: convolution,
  AveragePool: averagePool,
  MaxPool: ({ g, node, x, dy }) => {
    const [, places] = g.multi("MaxPool", x, 2, { ...node.attributes, storage_order: 0 });
    return [scatterAdd(g, x[0], places, dy)];
  },
  GlobalAveragePool: ({ g, x, dy, inputShape }) => [
    g.op("Expand", [g.op("Div", [dy, g.float(elementCount(spatial(inputShape(0))))]), g.op("Shape", [x[0]])]),
  ],
  // Values that tie share it.
  GlobalMaxPool: ({ g, x, y, dy, inputShape }) => {
    const winners = asFloat(g, g.op("Equal", [x[0], y]));
    const count = g.op("ReduceSum", [winners, g.int([...inputShape(0).keys()].slice(2))]);
    return [g.op("Mul", [winners, g.op("Div", [dy, count])])];
  },
};
