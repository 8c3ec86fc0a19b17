/** ONNX's operators in TensorFlow.js's terms: those that language models, training and linear algebra are made of. */
import type * as Tf from "@tensorflow/tfjs-core";
import { MASKED } from "../../graph/attention.js";
import { axisOf, floatAttribute, intAttribute, type Node } from "../../graph/graph.js";
import { ONNX_TYPES } from "../../graph/proto.js";
import { permutationOf, reducedAxes } from "../../graph/shapes.js";
import { elementCount } from "../../tensor/tensor.js";

export type Tfjs = typeof Tf;

export interface Call {
  tf: Tfjs;
  node: Node;
  /** An input as a tensor. */
  x(input: number): Tf.Tensor;
  /** The values of an integer input, if it is given. */
  ints(input: number): number[] | undefined;
}

/** Gives undefined for a form of the operator that it does not have, which the CPU then takes. */
export type Kernel = (call: Call) => Tf.Tensor | Tf.Tensor[] | undefined;

const all = ({ node, x }: Call): Tf.Tensor[] => node.inputs.map((_, input) => x(input));

const UNARY = {
  Abs: "abs",
  Neg: "neg",
  Exp: "exp",
  Log: "log",
  Sqrt: "sqrt",
  Reciprocal: "reciprocal",
  Sigmoid: "sigmoid",
  Tanh: "tanh",
  Erf: "erf",
  Relu: "relu",
  Softplus: "softplus",
  Sign: "sign",
  Round: "round",
  Floor: "floor",
  Ceil: "ceil",
  Sin: "sin",
  Cos: "cos",
  Identity: "clone",
  Not: "logicalNot",
} as const;

const BINARY = {
  Add: "add",
  Sum: "add",
  Sub: "sub",
  Mul: "mul",
  Div: "div",
  Max: "maximum",
  Min: "minimum",
  Pow: "pow",
  Equal: "equal",
  Less: "less",
  Greater: "greater",
  LessOrEqual: "lessEqual",
  GreaterOrEqual: "greaterEqual",
  And: "logicalAnd",
  Or: "logicalOr",
} as const;

const reduction =
  (reduce: (tf: Tfjs, x: Tf.Tensor, axes: number[], keep: boolean) => Tf.Tensor): Kernel =>
  ({ tf, node, x, ints }) =>
    reduce(
      tf,
      x(0),
      reducedAxes(x(0).rank, ints(1)?.length ? ints(1) : undefined),
      intAttribute(node, "keepdims", 1) === 1,
    );

const reshaping =
  (shapeOf: (shape: number[], call: Call) => number[]): Kernel =>
  (call) =>
    call.tf.reshape(call.x(0), shapeOf(call.x(0).shape, call));

function logSoftmax(tf: Tfjs, x: Tf.Tensor, axis: number): Tf.Tensor {
  const shifted = tf.sub(x, tf.max(x, axis, true));
  return tf.sub(shifted, tf.log(tf.sum(tf.exp(shifted), axis, true)));
}

/** Its own broadcasting of batches holds for few shapes, so both sides are given one. */
function matMul(tf: Tfjs, a: Tf.Tensor, b: Tf.Tensor, transposeB = false): Tf.Tensor {
  const batch = tf.backend_util.assertAndGetBroadcastShape(a.shape.slice(0, -2), b.shape.slice(0, -2));
  const [left, right] = [a, b].map((own) =>
    tf.reshape(tf.broadcastTo(own, [...batch, ...own.shape.slice(-2)]), [elementCount(batch), ...own.shape.slice(-2)]),
  );
  const product = tf.matMul(left, right, false, transposeB);
  return tf.reshape(product, [...batch, ...product.shape.slice(-2)]);
}

const gemm: Kernel = ({ tf, node, x }) => {
  const scaled = (value: Tf.Tensor, name: string): Tf.Tensor =>
    floatAttribute(node, name, 1) === 1 ? value : tf.mul(value, floatAttribute(node, name));
  const product = scaled(
    tf.matMul(x(0), x(1), intAttribute(node, "transA", 0) === 1, intAttribute(node, "transB", 0) === 1),
    "alpha",
  );
  return node.inputs[2] ? tf.add(product, scaled(x(2), "beta")) : product;
};

const slice: Kernel = ({ tf, x, ints }) => {
  const { shape, rank } = x(0);
  if (ints(4)?.some((step) => step !== 1)) return undefined;
  const [begin, size] = [shape.map(() => 0), [...shape]];
  for (const [i, start] of (ints(1) as number[]).entries()) {
    const axis = axisOf(ints(3)?.[i] ?? i, rank);
    const [from, to] = [start, Number(ints(2)?.[i])].map((place) =>
      Math.max(0, Math.min(shape[axis], axisOf(place, shape[axis]))),
    );
    [begin[axis], size[axis]] = [from, Math.max(0, to - from)];
  }
  return tf.slice(x(0), begin, size);
};

const pad: Kernel = ({ tf, node, x, ints }) => {
  const [pads, { shape, rank }] = [ints(1) as number[], x(0)];
  if (node.inputs[3] || (node.attributes.mode ?? "constant") !== "constant" || pads.some((size) => size < 0))
    return undefined;
  return tf.pad(
    x(0),
    shape.map((_, axis) => [pads[axis], pads[axis + rank]]),
    node.inputs[2] ? x(2).dataSync()[0] : 0,
  );
};

/** From `[sequences, length, heads × size]` to `[sequences, heads, length, size]`, and back. */
const byHead = (tf: Tfjs, x: Tf.Tensor, heads: number): Tf.Tensor =>
  tf.transpose(tf.reshape(x, [...x.shape.slice(0, 2), heads, -1]), [0, 2, 1, 3]);
const byToken = (tf: Tfjs, x: Tf.Tensor): Tf.Tensor =>
  tf.reshape(tf.transpose(x, [0, 2, 1, 3]), [x.shape[0], Number(x.shape[2]), -1]);

const attention: Kernel = ({ tf, node, x }) => {
  const { q_num_heads: heads, kv_num_heads: kvHeads, is_causal: causal, ...others } = node.attributes;
  if (typeof heads !== "number" || node.inputs.length > 4 || node.outputs.length > 1 || Object.keys(others).length > 0)
    return undefined;
  if (node.inputs[3] && x(3).dtype !== "bool") return undefined;
  const group = Array.from({ length: heads }, (_, head) => Math.floor((head * Number(kvHeads)) / heads));
  const q = byHead(tf, x(0), heads);
  const [k, v] = [1, 2].map((input) => tf.gather(byHead(tf, x(input), Number(kvHeads)), group, 1));
  const places = (of: Tf.Tensor): Tf.Tensor => tf.range(0, Number(of.shape[2]));
  const visible = [
    ...(causal ? [tf.lessEqual(places(k), tf.expandDims(places(q), 1))] : []),
    ...(node.inputs[3] ? [x(3)] : []),
  ];
  const scores = visible.reduce(
    (sum, mask) => tf.add(sum, tf.mul(tf.cast(tf.logicalNot(mask), "float32"), MASKED)),
    tf.mul(matMul(tf, q, k, true), Number(q.shape[3]) ** -0.5),
  );
  return byToken(tf, matMul(tf, tf.softmax(scores), v));
};

const rotary: Kernel = ({ tf, node, x }) => {
  if (node.inputs[3] || x(0).rank !== 3 || intAttribute(node, "interleaved", 0)) return undefined;
  const heads = byHead(tf, x(0), intAttribute(node, "num_heads"));
  const [cos, sin] = [1, 2].map((input) => tf.expandDims(x(input), 1));
  const [half, size] = [Number(cos.shape[3]), Number(heads.shape[3])];
  const [first, second, ...rest] = tf.split(heads, [half, half, size - 2 * half].filter(Boolean), 3);
  const turned = [tf.sub(tf.mul(first, cos), tf.mul(second, sin)), tf.add(tf.mul(second, cos), tf.mul(first, sin))];
  return byToken(tf, tf.concat([...turned, ...rest], 3));
};

/** Of a matrix, along its rows: the flat place of each index. */
function flatPlaces({ tf, node, x, ints }: Call): Tf.Tensor | undefined {
  const [{ shape, rank }, count] = [x(0), Number(x(1).shape[1])];
  if (rank !== 2 || axisOf(intAttribute(node, "axis", 0), rank) !== 1) return undefined;
  const width = Number(shape[1]);
  return tf.tensor1d(
    (ints(1) as number[]).map((index, i) => Math.floor(i / count) * width + axisOf(index, width)),
    "int32",
  );
}

export const KERNELS: Readonly<Record<string, Kernel>> = {
  ...Object.fromEntries(
    Object.entries(UNARY).map(([op, name]): [string, Kernel] => [
      op,
      ({ tf, x }) => (tf[name] as (own: Tf.Tensor) => Tf.Tensor)(x(0)),
    ]),
  ),
  ...Object.fromEntries(
    Object.entries(BINARY).map(([op, name]): [string, Kernel] => [
      op,
      (call) => all(call).reduce((a, b) => (call.tf[name] as Tfjs["add"])(a, b)),
    ]),
  ),
  Where: ({ tf, x }) => tf.where(x(0), x(1), x(2)),
  Clip: ({ tf, node, x }) =>
    tf.minimum(
      tf.maximum(x(0), node.inputs[1] ? x(1) : Number.NEGATIVE_INFINITY),
      node.inputs[2] ? x(2) : Number.POSITIVE_INFINITY,
    ),
  Cast: ({ tf, node, x }) => (node.attributes.to === ONNX_TYPES.float32 ? tf.cast(x(0), "float32") : undefined),

  ReduceSum: reduction((tf, ...rest) => tf.sum(...rest)),
  ReduceMean: reduction((tf, ...rest) => tf.mean(...rest)),
  ReduceMax: reduction((tf, ...rest) => tf.max(...rest)),
  ReduceMin: reduction((tf, ...rest) => tf.min(...rest)),
  ReduceSumSquare: reduction((tf, x, ...rest) => tf.sum(tf.square(x), ...rest)),
  ArgMax({ tf, node, x }) {
    if (intAttribute(node, "select_last_index", 0)) return undefined;
    const axis = axisOf(intAttribute(node, "axis", 0), x(0).rank);
    return intAttribute(node, "keepdims", 1) ? tf.expandDims(tf.argMax(x(0), axis), axis) : tf.argMax(x(0), axis);
  },

  Reshape: reshaping((shape, { node, ints }) =>
    (ints(1) as number[]).map((size, axis) => (size === 0 && !node.attributes.allowzero ? shape[axis] : size)),
  ),
  Flatten: reshaping((shape, { node }) =>
    [shape.slice(0, intAttribute(node, "axis", 1)), shape.slice(intAttribute(node, "axis", 1))].map(elementCount),
  ),
  Squeeze: reshaping((shape, { ints }) =>
    shape.filter((size, axis) => !(ints(1)?.some((own) => axisOf(own, shape.length) === axis) ?? size === 1)),
  ),
  Unsqueeze: reshaping((shape, { ints }) => {
    const axes = ints(1) as number[];
    return reducedAxes(shape.length + axes.length, axes)
      .sort((a, b) => a - b)
      .reduce((own, axis) => own.toSpliced(axis, 0, 1), shape);
  }),
  Transpose: ({ tf, node, x }) => tf.transpose(x(0), [...permutationOf(node, x(0).rank)]),
  Expand: ({ tf, x, ints }) =>
    tf.broadcastTo(x(0), tf.backend_util.assertAndGetBroadcastShape(x(0).shape, ints(1) as number[])),
  Tile: ({ tf, x, ints }) => tf.tile(x(0), ints(1) as number[]),
  Concat: (call) => call.tf.concat(all(call), axisOf(intAttribute(call.node, "axis"), call.x(0).rank)),
  Split({ tf, node, x, ints }) {
    const axis = axisOf(intAttribute(node, "axis", 0), x(0).rank);
    return ints(1) || x(0).shape[axis] % node.outputs.length === 0
      ? tf.split(x(0), ints(1) ?? node.outputs.length, axis)
      : undefined;
  },
  Slice: slice,
  Pad: pad,
  Gather({ tf, node, x, ints }) {
    const axis = axisOf(intAttribute(node, "axis", 0), x(0).rank);
    const picked = tf.gather(
      x(0),
      (ints(1) as number[]).map((index) => axisOf(index, x(0).shape[axis])),
      axis,
    );
    return tf.reshape(picked, x(0).shape.toSpliced(axis, 1, ...x(1).shape));
  },
  GatherElements(call) {
    const [{ tf, x }, places] = [call, flatPlaces(call)];
    return places && tf.reshape(tf.gather(tf.reshape(x(0), [-1]), places), x(1).shape);
  },
  ScatterElements(call) {
    const [{ tf, node, x }, places] = [call, flatPlaces(call)];
    if (!places || node.attributes.reduction !== "add") return undefined;
    return tf.add(
      x(0),
      tf.reshape(tf.scatterND(tf.expandDims(places, 1), tf.reshape(x(2), [-1]), [x(0).size]), x(0).shape),
    );
  },

  Gemm: gemm,
  MatMul: ({ tf, x }) => (x(0).rank > 1 && x(1).rank > 1 ? matMul(tf, x(0), x(1)) : undefined),
  LogSoftmax: ({ tf, node, x }) => logSoftmax(tf, x(0), intAttribute(node, "axis", -1)),
  Softmax: ({ tf, node, x }) => tf.exp(logSoftmax(tf, x(0), intAttribute(node, "axis", -1))),
  RMSNormalization({ tf, node, x }) {
    const axes = [...x(0).shape.keys()].slice(intAttribute(node, "axis", -1));
    return tf.mul(
      tf.mul(x(0), tf.rsqrt(tf.add(tf.mean(tf.square(x(0)), axes, true), floatAttribute(node, "epsilon", 1e-5)))),
      x(1),
    );
  },
  Attention: attention,
  RotaryEmbedding: rotary,
};
