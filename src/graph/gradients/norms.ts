/** Operators that normalize. */
import type { GraphBuilder } from "../builder.js";
import { floatAttribute, intAttribute, type Node } from "../graph.js";
import { reducedAxes } from "../shapes.js";
import { type Backward, type GradientRule, type Rules, unbroadcast } from "./rule.js";

const inverseRoot = (g: GraphBuilder, node: Node, energy: string): string =>
  g.op("Reciprocal", [g.op("Sqrt", [g.op("Add", [energy, g.float(floatAttribute(node, "epsilon", 1e-5))])])]);

/**
 * With n = x / rms(x) over `axes`: dx = (dn − n × mean(dn × n)) / rms(x). A norm that centres takes the mean out of
 * both x and dn first.
 */
function normalized(
  { g, node }: Backward,
  x: string,
  dn: string,
  axes: number[],
  centres: boolean,
): { n: string; dx: string } {
  const mean = (value: string): string => g.op("ReduceMean", [value, g.int(axes)]);
  const [own, gradient] = [x, dn].map((value) => (centres ? g.op("Sub", [value, mean(value)]) : value));
  const inverse = inverseRoot(g, node, mean(g.op("Mul", [own, own])));
  const n = g.op("Mul", [own, inverse]);
  const along = g.op("Mul", [n, mean(g.op("Mul", [gradient, n]))]);
  return { n, dx: g.op("Mul", [g.op("Sub", [gradient, along]), inverse]) };
}

/** Over the last axes. */
const layerNorm =
  (centres: boolean): GradientRule =>
  (backward) => {
    const { g, node, x, dy } = backward;
    const rank = backward.inputShape(0).length;
    const [first] = reducedAxes(rank, [intAttribute(node, "axis", -1)]);
    const axes = reducedAxes(rank, undefined).slice(first);
    const { n, dx } = normalized(backward, x[0], g.op("Mul", [dy, x[1]]), axes, centres);
    return [dx, unbroadcast(backward, 1, g.op("Mul", [dy, n])), x[2] && unbroadcast(backward, 2, dy)];
  };

/** For `[batch, channels, …]`: a vector laid along the channels, and the sum for each channel. */
function byChannel({ g, inputShape }: Backward): Record<"spread" | "total", (value: string) => string> {
  const axes = [...inputShape(0).keys()];
  return {
    spread: (value) => g.op("Reshape", [value, g.int(axes.map((axis) => (axis === 1 ? -1 : 1)))]),
    total: (value) => g.op("ReduceSum", [value, g.int(axes.filter((axis) => axis !== 1))], { keepdims: 0 }),
  };
}

/** An instance norm is a group norm with one channel in each group. */
const groupNorm: GradientRule = (backward) => {
  const { g, node, x, dy } = backward;
  const { spread, total } = byChannel(backward);
  const groups = intAttribute(node, "num_groups", Number(backward.inputShape(0)[1]));
  const [own, dn] = [x[0], g.op("Mul", [dy, spread(x[1])])].map((value) =>
    g.op("Reshape", [value, g.int([0, groups, -1])]),
  );
  const { n, dx } = normalized(backward, own, dn, [2], true);
  const back = (value: string): string => g.op("Reshape", [value, g.op("Shape", [x[0]])]);
  return [back(dx), total(g.op("Mul", [dy, back(n)])), total(dy)];
};

/** As it runs for inference: the statistics are fixed. */
const batchNorm: GradientRule = (backward) => {
  const { g, node, x, dy } = backward;
  const { spread, total } = byChannel(backward);
  const inverse = inverseRoot(g, node, x[4]);
  return [
    g.op("Mul", [dy, spread(g.op("Mul", [x[1], inverse]))]),
    g.op("Mul", [total(g.op("Mul", [dy, g.op("Sub", [x[0], spread(x[3])])])), inverse]),
    total(dy),
  ];
};

const sumAlong = (g: GraphBuilder, node: Node, value: string): string =>
  g.op("ReduceSum", [value, g.int([intAttribute(node, "axis", -1)])]);

export const NORM_RULES: Rules = {
  Softmax: ({ g, node, y, dy }) => [g.op("Mul", [y, g.op("Sub", [dy, sumAlong(g, node, g.op("Mul", [y, dy]))])])],
  LogSoftmax: ({ g, node, y, dy }) => [g.op("Sub", [dy, g.op("Mul", [g.op("Exp", [y]), sumAlong(g, node, dy)])])],
  RMSNormalization: layerNorm(false),
  LayerNormalization: layerNorm(true),
  InstanceNormalization: groupNorm,
  GroupNormalization: groupNorm,
  BatchNormalization: batchNorm,
};
