/** Matrix products. */
import { UnsupportedError } from "../../core/errors.js";
import { floatAttribute, intAttribute } from "../graph.js";
import { type GradientRule, type Rules, unbroadcast } from "./rule.js";

const gemm: GradientRule = (backward) => {
  const { g, node, x, dy } = backward;
  const [transA, transB] = ["transA", "transB"].map((name) => intAttribute(node, name, 0));
  const alpha = { float: floatAttribute(node, "alpha", 1) };
  const product = (left: string, transLeft: number, right: string, transRight: number): string =>
    g.op("Gemm", [left, right], { transA: transLeft, transB: transRight, alpha });
  return [
    transA ? product(x[1], transB, dy, 1) : product(dy, 0, x[1], 1 - transB),
    transB ? product(dy, 1, x[0], transA) : product(x[0], 1 - transA, dy, 0),
    x[2] && g.op("Mul", [unbroadcast(backward, 2, dy), g.float(floatAttribute(node, "beta", 1))]),
  ];
};

const matMul: GradientRule = (backward) => {
  const { g, x, dy, inputShape, outputShape } = backward;
  const ranks = [0, 1].map((input) => inputShape(input).length);
  if (ranks.includes(1))
    throw new UnsupportedError("mtcli has no gradient for a MatMul with a vector, so it cannot train through it.");
  const transposed = (input: number): string => {
    const rank = ranks[input];
    return g.op("Transpose", [x[input]], { perm: [...new Array(rank - 2).keys(), rank - 1, rank - 2] });
  };
  const summed = (input: number, gradient: string): string =>
    unbroadcast(
      { ...backward, outputShape: () => [...outputShape().slice(0, -2), ...inputShape(input).slice(-2)] },
      input,
      gradient,
    );
  const rows = (value: string): string => g.op("Flatten", [value], { axis: -1 });
  return [
    summed(0, g.op("MatMul", [dy, transposed(1)])),
    ranks[1] === 2
      ? g.op("Gemm", [rows(x[0]), rows(dy)], { transA: 1 })
      : summed(1, g.op("MatMul", [transposed(0), dy])),
  ];
};

export const PRODUCT_RULES: Rules = {
  Gemm: gemm,
  MatMul: matMul,
};
