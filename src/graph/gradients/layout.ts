/** Operators that move, copy or sum values. */
import { UnsupportedError } from "../../core/errors.js";
import type { GraphBuilder } from "../builder.js";
import { axisOf, intAttribute } from "../graph.js";
import { ONNX_TYPES } from "../proto.js";
import { permutationOf, reducedAxes } from "../shapes.js";
import { asFloat, type Backward, type GradientRule, type Rules, unbroadcast } from "./rule.js";

const reduction =
  (mean: boolean): GradientRule =>
  ({ g, node, x, y, dy, inputShape, inputValues }) => {
    const axes = reducedAxes(inputShape(0).length, inputValues(1));
    const kept = intAttribute(node, "keepdims", 1) ? dy : g.op("Unsqueeze", [dy, g.int(axes)]);
    const count = (value: string): string => asFloat(g, g.op("Size", [value]));
    const share = mean ? g.op("Mul", [kept, g.op("Div", [count(y), count(x[0])])]) : kept;
    return [g.op("Expand", [share, g.op("Shape", [x[0]])])];
  };

/** Values that tie share it. */
const largest: GradientRule = ({ g, x, dy, inputShape, inputValues }) => {
  const axes = g.int(reducedAxes(inputShape(0).length, inputValues(1)));
  const winners = asFloat(g, g.op("Equal", [x[0], g.op("ReduceMax", [x[0], axes])]));
  const count = g.op("ReduceSum", [winners, axes]);
  return [g.op("Mul", [winners, g.op("Div", [g.op("Reshape", [dy, g.op("Shape", [count])]), count])])];
};

const reshaping: GradientRule = ({ g, x, dy }) => [g.op("Reshape", [dy, g.op("Shape", [x[0]])])];

const flat = (g: GraphBuilder, x: string): string => g.op("Reshape", [x, g.int([-1])]);

/** Zeros in the shape of `like`, with each value of `dy` added at its flat index in `places`. */
export function scatterAdd(g: GraphBuilder, like: string, places: string, dy: string): string {
  const zeros = g.op("ConstantOfShape", [flat(g, g.op("Size", [like]))]);
  const sums = g.op("ScatterElements", [zeros, flat(g, places), flat(g, dy)], { reduction: "add" });
  return g.op("Reshape", [sums, g.op("Shape", [like])]);
}

/**
 * For any operator that only copies values of its first input: run on their flat indices, it tells where each output
 * came from. The indices count from 1, so that the zeros of a padding go to a place of their own.
 */
function copying({ g, node, x, dy }: Backward, rest = x.slice(1), dtype: "int32" | "float64" = "int32"): string[] {
  const end = g.op("Add", [g.op("Size", [x[0]]), g.int(1)]);
  const numbers = g.op("Cast", [g.op("Range", [g.int(1), end, g.int(1)])], { to: ONNX_TYPES[dtype] });
  const places = g.op(node.op, [g.op("Reshape", [numbers, g.op("Shape", [x[0]])]), ...rest], node.attributes);
  const sums = scatterAdd(
    g,
    g.op("ConstantOfShape", [flat(g, end)]),
    g.op("Cast", [places], { to: ONNX_TYPES.int32 }),
    dy,
  );
  return [g.op("Reshape", [g.op("Slice", [sums, g.int([1]), flat(g, end)]), g.op("Shape", [x[0]])])];
}

/** Resizing works on each axis alone. Resizing an identity matrix along one gives that axis's matrix of weights. */
const interpolation: GradientRule = ({ g, node, x, dy, inputShape, outputShape }) => {
  const [from, to] = [inputShape(0), outputShape()].map((shape) => shape.map(Number));
  const { axes, keep_aspect_ratio_policy: _, ...attributes } = node.attributes;
  if (attributes.coordinate_transformation_mode === "tf_crop_and_resize")
    throw new UnsupportedError("mtcli has no gradient for a Resize that crops, so it cannot train through it.");
  let gradient = dy;
  for (const axis of [...from.keys()].filter((own) => from[own] !== to[own])) {
    const identity = g.op("EyeLike", [g.op("ConstantOfShape", [g.int([from[axis], from[axis]])])]);
    const place = Array.isArray(axes) ? axes.map((own) => axisOf(own, from.length)).indexOf(axis) : axis;
    const scale = (): string => g.op("Concat", [g.op("Gather", [x[2], g.int([place])]), g.float([1])], { axis: 0 });
    const size = x[3] ? ["", g.int([to[axis], from[axis]])] : [scale()];
    const weights = g.op("Resize", [identity, "", ...size], attributes);
    const perm = [...from.keys()].with(axis, from.length - 1).with(-1, axis);
    gradient = g.op("Transpose", [g.op("MatMul", [g.op("Transpose", [gradient], { perm }), weights])], { perm });
  }
  return [gradient];
};

export const LAYOUT_RULES: Rules = {
  ReduceSum: reduction(false),
  ReduceMean: reduction(true),
  ReduceMax: largest,
  Reshape: reshaping,
  Flatten: reshaping,
  Squeeze: reshaping,
  Unsqueeze: reshaping,
  Expand: (backward) => [unbroadcast(backward, 0, backward.dy)],
  Transpose: ({ g, node, dy, inputShape }) => {
    const perm = permutationOf(node, node.attributes.perm ? 0 : inputShape(0).length);
    return [g.op("Transpose", [dy], { perm: perm.map((_, axis) => perm.indexOf(axis)) })];
  },
  Concat: ({ g, node, x, dy }) => {
    const axis = intAttribute(node, "axis");
    const sizes = x.map((input) => g.op("Gather", [g.op("Shape", [input]), g.int([axis])]));
    return g.multi("Split", [dy, g.op("Concat", sizes, { axis: 0 })], x.length, { axis });
  },
  Split: ({ g, node, all }) => [g.op("Concat", all(), { axis: intAttribute(node, "axis", 0) })],
  Pad: (backward) => {
    const { g, node, x, dy } = backward;
    const rest = (pads: string): string[] => (x[3] ? [pads, "", x[3]] : [pads]);
    if ((node.attributes.mode ?? "constant") !== "constant") return copying(backward, rest(x[1]));
    return [g.op("Pad", [dy, ...rest(g.op("Neg", [x[1]]))])];
  },
  Slice: copying,
  Gather: copying,
  Tile: copying,
  // The engine has these two for floats only.
  DepthToSpace: (backward) => copying(backward, [], "float64"),
  SpaceToDepth: (backward) => copying(backward, [], "float64"),
  Resize: interpolation,
  GatherElements: ({ g, node, x, dy }) => {
    const zeros = g.op("ConstantOfShape", [g.op("Shape", [x[0]])]);
    return [g.op("ScatterElements", [zeros, x[1], dy], { axis: intAttribute(node, "axis", 0), reduction: "add" })];
  },
};
