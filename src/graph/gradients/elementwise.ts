import type { GraphBuilder } from "../builder.js";
import { floatAttribute } from "../graph.js";
import { ONNX_TYPES } from "../proto.js";
import { asFloat, broadcasting, type GradientRule, type Rules, unary, unbroadcast } from "./rule.js";

/** Max and Min: the gradient goes to the input that won, and on a tie to the first. */
const extremum = broadcasting(({ g, x, y, dy }) => {
  let rest = dy;
  const shares = x.slice(0, -1).map((input) => {
    const share = g.op("Mul", [rest, asFloat(g, g.op("Equal", [input, y]))]);
    rest = g.op("Sub", [rest, share]);
    return share;
  });
  return [...shares, rest];
});

const square = (g: GraphBuilder, x: string): string => g.op("Mul", [x, x]);
const oneMinus = (g: GraphBuilder, x: string): string => g.op("Sub", [g.float(1), x]);
const isNegative = (g: GraphBuilder, x: string): string => g.op("Less", [x, g.float(0)]);

/** 1 strictly between the bounds, and 0 elsewhere. */
function between(g: GraphBuilder, x: string, low: number, high: number): string {
  return asFloat(g, g.op("And", [g.op("Greater", [x, g.float(low)]), g.op("Less", [x, g.float(high)])]));
}

/** size × exp(−width × x²) */
function bell(g: GraphBuilder, x: string, size: number, width: number): string {
  return g.op("Mul", [g.op("Exp", [g.op("Mul", [square(g, x), g.float(-width)])]), g.float(size)]);
}

/** The slope of the exact form. That of the tanh form differs by less than 1e-3. */
const gelu = unary(({ g, x: [x] }) => {
  const twice = g.op("Add", [g.op("Erf", [g.op("Mul", [x, g.float(Math.SQRT1_2)])]), g.float(1)]);
  return g.op("Add", [g.op("Mul", [twice, g.float(0.5)]), g.op("Mul", [x, bell(g, x, (2 * Math.PI) ** -0.5, 0.5)])]);
});

/** Straight through the rounding, and nothing for a value that is past the codes' range. */
const quantize: GradientRule = ({ g, x: [x, ...grid], y, dy }) => {
  const error = g.op("Abs", [g.op("Sub", [g.op("DequantizeLinear", [y, ...grid]), x])]);
  return [g.op("Mul", [dy, asFloat(g, g.op("Less", [error, grid[0]]))])];
};

export const ELEMENTWISE_RULES: Rules = {
  Identity: ({ dy }) => [dy],
  Neg: ({ g, dy }) => [g.op("Neg", [dy])],
  Exp: unary(({ y }) => y),
  Log: ({ g, x, dy }) => [g.op("Div", [dy, x[0]])],
  Sqrt: unary(({ g, y }) => g.op("Div", [g.float(0.5), y])),
  Sigmoid: unary(({ g, y }) => g.op("Mul", [y, oneMinus(g, y)])),
  // Straight through: the true slope is 0 almost everywhere, and nothing could be trained through a rounding.
  Round: ({ dy }) => [dy],

  Add: broadcasting(({ dy }) => [dy, dy]),
  Sub: broadcasting(({ g, dy }) => [dy, g.op("Neg", [dy])]),
  Mul: broadcasting(({ g, x, dy }) => [g.op("Mul", [dy, x[1]]), g.op("Mul", [dy, x[0]])]),
  Div: broadcasting(({ g, x, y, dy }) => {
    const toNumerator = g.op("Div", [dy, x[1]]);
    return [toNumerator, g.op("Neg", [g.op("Mul", [toNumerator, y])])];
  }),
  Max: extremum,
  Min: extremum,

  Sum: broadcasting(({ x, dy }) => x.map(() => dy)),
  Pow: (backward) => {
    const { g, x, dy } = backward;
    const power = asFloat(g, x[1]);
    const slope = g.op("Mul", [power, g.op("Pow", [x[0], g.op("Sub", [power, g.float(1)])])]);
    return [unbroadcast(backward, 0, g.op("Mul", [dy, slope]))];
  },
  Where: (backward) => {
    const { g, x, dy } = backward;
    const toFirst = g.op("Where", [x[0], dy, g.float(0)]);
    return [undefined, unbroadcast(backward, 1, toFirst), unbroadcast(backward, 2, g.op("Sub", [dy, toFirst]))];
  },
  Cast: ({ g, dy }) => [g.op("Cast", [dy], { to: ONNX_TYPES.float32 })],
  // As it runs for inference.
  Dropout: ({ dy }) => [dy],
  QuantizeLinear: quantize,
  DequantizeLinear: ({ dy }) => [dy],

  Abs: unary(({ g, x }) => g.op("Sign", [x[0]])),
  Reciprocal: unary(({ g, y }) => g.op("Neg", [square(g, y)])),
  Tanh: unary(({ g, y }) => oneMinus(g, square(g, y))),
  Erf: unary(({ g, x }) => bell(g, x[0], 2 / Math.sqrt(Math.PI), 1)),
  Gelu: gelu,
  Softplus: unary(({ g, x }) => g.op("Sigmoid", [x[0]])),
  Relu: unary(({ g, y }) => asFloat(g, g.op("Greater", [y, g.float(0)]))),
  Clip: unary(({ g, x, y }) => asFloat(g, g.op("Equal", [x[0], y]))),
  LeakyRelu: unary(({ g, node, x }) =>
    g.op("Where", [isNegative(g, x[0]), g.float(floatAttribute(node, "alpha", 0.01)), g.float(1)]),
  ),
  Elu: unary(({ g, node, x, y }) =>
    g.op("Where", [isNegative(g, x[0]), g.op("Add", [y, g.float(floatAttribute(node, "alpha", 1))]), g.float(1)]),
  ),
  PRelu: broadcasting(({ g, x, dy }) => [
    g.op("Where", [isNegative(g, x[0]), g.op("Mul", [dy, x[1]]), dy]),
    g.op("Mul", [dy, g.op("Min", [x[0], g.float(0)])]),
  ]),
  HardSigmoid: unary(({ g, node, y }) =>
    g.op("Mul", [between(g, y, 0, 1), g.float(floatAttribute(node, "alpha", 0.2))]),
  ),
  HardSwish: unary(({ g, x: [x] }) => {
    const gate = g.op("HardSigmoid", [x], { alpha: { float: 1 / 6 } });
    return g.op("Add", [gate, g.op("Mul", [between(g, x, -3, 3), g.op("Div", [x, g.float(6)])])]);
  }),
};
