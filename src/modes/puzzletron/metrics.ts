/** Puzzle's measures of how far a student's outputs are from the teacher's. */
import { type Backend, floatsIn } from "../../backends/backend.js";
import { buildGraph } from "../../graph/builder.js";
import type { Graph } from "../../graph/graph.js";
import { ONNX_TYPES } from "../../graph/proto.js";
import { sliceFor } from "../../runtime/flow.js";
import { type Floats, int64s } from "../../tensor/tensor.js";

const TOP = [1, 5, 10];

/** Sums over the tokens of a chunk. A metric runs only the part of this graph that it needs. */
const SUMS: Graph = buildGraph((g) => {
  const [student, teacher] = [g.input("student"), g.input("teacher")];
  const sum = (name: string, x: string): void => g.output(name, g.op("ReduceSum", [x], { keepdims: 0 }));
  const times = (a: string, b: string): string => g.op("Mul", [a, b]);
  const asFloat = (x: string): string => g.op("Cast", [x], { to: ONNX_TYPES.float32 });
  const difference = g.op("Sub", [student, teacher]);
  sum("dot", times(student, teacher));
  sum("student energy", times(student, student));
  sum("teacher energy", times(teacher, teacher));
  sum("squared", times(difference, difference));
  sum("absolute", g.op("Abs", [difference]));

  const [logQ, logP] = [student, teacher].map((x) => g.op("LogSoftmax", [x], { axis: 1 }));
  const [q, p] = [logQ, logP].map((x) => g.op("Exp", [x]));
  const logM = g.op("Log", [g.op("Add", [times(g.op("Add", [p, q]), g.float(0.5)), g.float(1e-30)])]);
  sum("kl", times(p, g.op("Sub", [logP, logQ])));
  sum("twice js", g.op("Add", [times(p, g.op("Sub", [logP, logM])), times(q, g.op("Sub", [logQ, logM]))]));
  sum("twice tv", g.op("Abs", [g.op("Sub", [p, q])]));

  const tokens = { actual: g.input("actual", { dtype: "int64" }), greedy: g.op("ArgMax", [teacher], { axis: 1 }) };
  sum("nll", g.op("Neg", [g.op("GatherElements", [logQ, tokens.actual], { axis: 1 })]));
  for (const [name, token] of Object.entries(tokens)) {
    const better = g.op("Greater", [student, g.op("GatherElements", [student, token], { axis: 1 })]);
    const rank = g.op("ReduceSum", [asFloat(better), g.int([1])]);
    for (const k of TOP) sum(`${name} missed ${k}`, asFloat(g.op("GreaterOrEqual", [rank, g.float(k)])));
  }
});

interface Metric {
  on: "hidden_states" | "logits";
  sums: string[];
  /** For one sample, from those sums. Lower is better, so an accuracy is given as 1 less itself. */
  value(sums: number[], tokens: number, width: number): number;
}

const perToken = (sum: string, factor = 1): Metric => ({
  on: "logits",
  sums: [sum],
  value: ([total], tokens) => (factor * total) / tokens,
});

const vectorMetrics = (on: Metric["on"]): [string, Metric][] => [
  [
    `cosine_embedding_loss_${on}`,
    { on, sums: ["dot", "student energy", "teacher energy"], value: ([dot, s, t]) => 1 - dot / Math.sqrt(s * t) },
  ],
  [
    `normalized_mse_loss_${on}`,
    {
      on,
      sums: ["squared", "teacher energy"],
      value: ([error, energy], n, width) => error / Math.max(energy, 1e-6 * n * width),
    },
  ],
  [`mse_loss_${on}`, { on, sums: ["squared"], value: ([total], tokens, width) => total / (tokens * width) }],
  [`mae_loss_${on}`, { on, sums: ["absolute"], value: ([total], tokens, width) => total / (tokens * width) }],
];

export const METRICS: Readonly<Record<string, Metric>> = Object.fromEntries([
  ["kl_div", perToken("kl")],
  ["js_div", perToken("twice js", 0.5)],
  ["tv_dist", perToken("twice tv", 0.5)],
  ["lm_loss", perToken("nll")],
  ...TOP.map((k) => [`one_minus_token_accuracy_top_${k}`, perToken(`actual missed ${k}`)]),
  ...TOP.map((k) => [`one_minus_greedy_teacher_prediction_in_student_top_${k}`, perToken(`greedy missed ${k}`)]),
  ...vectorMetrics("hidden_states"),
  ...vectorMetrics("logits"),
]);

export const METRIC_NAMES = Object.keys(METRICS);

/** The sums that a metric needs, for some tokens. `actual` has the token that follows each. */
export async function metricSums(
  backend: Backend,
  metric: string,
  student: Floats,
  teacher: Floats,
  actual: Int32Array,
): Promise<number[]> {
  const feeds = { student, teacher, actual: int64s([actual.length, 1], actual) };
  const sums: number[] = [];
  for (const name of METRICS[metric].sums)
    sums.push(floatsIn(await backend.run(sliceFor(SUMS, [], name), feeds), name).data[0]);
  return sums;
}
