import { UnsupportedError } from "../core/errors.js";
import type { GraphBuilder } from "../graph/builder.js";
import type { Graph } from "../graph/graph.js";
import type { OutputKind } from "../model/network-outputs.js";

/** Names in a graph that ends in a loss. */
export const LOSS = "loss";
export const TARGET = "target";

/** Puzzle's losses on a block's output. Each is squared error over the target's energy; they differ in what is pooled. */
export const BLOCK_LOSSES = [
  "normalized_mse_loss",
  "batched_normalized_mse_loss",
  "vectorwise_normalized_mse_loss",
] as const;
export type BlockLoss = (typeof BLOCK_LOSSES)[number];

/** A floor under the energy, so that a target of zeros gives a finite loss. */
const SMALLEST_ENERGY = 1e-6;

/** `output` and `target` are `[tokens, hiddenSize]`, and `positions` is `[sequences, length]`. */
export function blockLoss(g: GraphBuilder, loss: BlockLoss, output: string, target: string, positions: string): string {
  const mean = (x: string): string => g.op("ReduceMean", [x], { keepdims: 0 });
  const rowMeans = (x: string): string => g.op("ReduceMean", [x, g.int([1])]);
  const pool = (perToken: string): string => {
    if (loss === "normalized_mse_loss") return mean(perToken);
    if (loss === "vectorwise_normalized_mse_loss") return perToken;
    return rowMeans(g.op("Reshape", [perToken, g.op("Shape", [positions])]));
  };
  const energy = (x: string): string => pool(rowMeans(g.op("Mul", [x, x])));
  const floored = g.op("Max", [energy(target), g.float(SMALLEST_ENERGY)]);
  return mean(g.op("Div", [energy(g.op("Sub", [output, target])), floored]));
}

function klTerms(g: GraphBuilder, student: string, teacher: string): string {
  const [logQ, logP] = [student, teacher].map((logits) => g.op("LogSoftmax", [logits], { axis: 1 }));
  return g.op("Mul", [g.op("Exp", [logP]), g.op("Sub", [logP, logQ])]);
}

/** Σ over tokens of KL(teacher ‖ student), from logits `[tokens, vocabSize]`. */
export function summedKl(g: GraphBuilder, student: string, teacher: string): string {
  return g.op("ReduceSum", [klTerms(g, student, teacher)], { keepdims: 0 });
}

/** The input of `outputLoss` that has the teacher's value of that name. */
export const targetOf = (name: string): string => `${TARGET}/${name}`;

/** A probability of 0 has no logarithm. */
const SMALLEST_PROBABILITY = 1e-30;

/** How far these values of an imported `graph` are from the teacher's: the KL of classes, and otherwise the normalized squared error. */
export function outputLoss(
  g: GraphBuilder,
  graph: Graph,
  outputs: readonly OutputKind[],
  value: (name: string) => string,
  temperature = 1,
): string {
  const soften = (logits: string): string => (temperature === 1 ? logits : g.op("Div", [logits, g.float(temperature)]));
  const losses = outputs.map(({ name, kind, width, energy }) => {
    const pair = [value(name), g.input(targetOf(name), { dtype: "float32", shape: graph.shapes?.get(name) })];
    const [own, wanted] = pair
      .map((x) => g.op("Flatten", [x], { axis: kind === "values" ? 0 : -1 }))
      .map((x) => (kind === "probabilities" ? g.op("Log", [g.op("Add", [x, g.float(SMALLEST_PROBABILITY)])]) : x));
    if (kind === "values" && energy !== undefined) {
      const error = g.op("Sub", [own, wanted]);
      return g.op("Div", [
        g.op("ReduceMean", [g.op("Mul", [error, error])], { keepdims: 0 }),
        g.float(Math.max(energy, SMALLEST_ENERGY)),
      ]);
    }
    if (kind === "values") return blockLoss(g, "normalized_mse_loss", own, wanted, "");
    return g.op("Mul", [
      g.op("ReduceMean", [klTerms(g, soften(own), soften(wanted))], { keepdims: 0 }),
      g.float(width),
    ]);
  });
  if (losses.length === 0)
    throw new UnsupportedError(
      "The model has no float32 result to compare with the original's. Export it with its scores as an output.",
    );
  return losses.reduce((sum, loss) => g.op("Add", [sum, loss]));
}

/** Σ over tokens of −weight × log q(label). `labels` and `weights` are `[tokens, 1]`. */
export function summedCrossEntropy(g: GraphBuilder, logits: string, labels: string, weights: string): string {
  const picked = g.op("GatherElements", [g.op("LogSoftmax", [logits], { axis: 1 }), labels], { axis: 1 });
  return g.op("Neg", [g.op("ReduceSum", [g.op("Mul", [picked, weights])], { keepdims: 0 })]);
}
