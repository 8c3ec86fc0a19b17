/** How good a sub-network is. Higher is better. */
import { floatsIn, type Values } from "../../backends/backend.js";
import { ConfigError } from "../../core/errors.js";
import { type Examples, keyOfExamples } from "../../data/examples/source.js";
import { buildGraph } from "../../graph/builder.js";
import type { Graph } from "../../graph/graph.js";
import { type Network, type Wiring, wiringOf } from "../../model/network.js";
import { batchesFor, type Forward, forwardOf } from "../../runtime/network-stream.js";
import { argmaxRows } from "../../tensor/layout.js";
import { LOSS, outputLoss, targetOf } from "../../train/losses.js";
import type { ModeContext, NetworkData } from "../mode.js";
import { giving, withEnergies } from "../network/outputs.js";
import type { FastnasConfig } from "./config.js";

export interface Scorer {
  name: "closeness" | "accuracy" | "custom";
  /** The original's score. */
  original: number;
  /** What scores depend on. */
  key: unknown;
  score(candidate: Wiring): Promise<number>;
}

export function requireScorable({ score }: FastnasConfig, { pool, outputs }: NetworkData): void {
  if (score === "accuracy" && !(pool.source.labels && outputs.some(({ kind }) => kind !== "values")))
    throw new ConfigError("fastnas.score=accuracy needs a classifier, and labels in data.calibration. Use closeness.");
}

export async function openScorer(
  network: Network,
  config: FastnasConfig,
  examples: Examples,
  context: ModeContext,
): Promise<Scorer> {
  const { backend, score: custom } = context;
  const outputs = await withEnergies(backend, network, context.examples());
  const [batches, { source }] = [batchesFor(network, examples), examples];
  const open = (wiring: Wiring): Promise<Forward> => forwardOf(backend, custom ? wiring : giving(wiring, outputs));
  const teacher = await open(wiringOf(network));
  const mean = async (of: (batch: number, given: Values) => Promise<number>, forward: Forward): Promise<number> => {
    let sum = 0;
    for (const [batch, { indices, count }] of batches.entries()) {
      context.signal?.throwIfAborted();
      sum += count * (await of(batch, await forward(await source.read(indices))));
    }
    return sum / examples.indices.length;
  };

  const distance = custom
    ? undefined
    : buildGraph((g) =>
        g.output(
          LOSS,
          outputLoss(g, network.graph, outputs, (name) => g.input(name)),
        ),
      );
  const wanted: Values[] = [];
  const closeness = async (batch: number, given: Values): Promise<number> => {
    wanted[batch] ??= Object.fromEntries(
      Object.entries(await teacher(await source.read(batches[batch].indices))).map(([name, value]) => [
        targetOf(name),
        value,
      ]),
    );
    return -floatsIn(await backend.run(distance as Graph, { ...given, ...wanted[batch] }), LOSS).data[0];
  };
  const accuracy = async (batch: number, given: Values): Promise<number> => {
    const { indices, count } = batches[batch];
    const top = argmaxRows(floatsIn(given, outputs.find(({ kind }) => kind !== "values")?.name ?? ""));
    return indices.slice(0, count).filter((index, row) => top[row] === source.labels?.[index]).length / count;
  };
  const scoreOf = async (forward: Forward): Promise<number> => {
    if (!custom) return mean(config.score === "accuracy" ? accuracy : closeness, forward);
    const value = await custom({ run: forward });
    if (typeof value === "number") return value;
    throw new ConfigError(
      `The score function gave ${JSON.stringify(value)}. It must give a number, higher for a better model.`,
    );
  };

  const original = custom || config.score === "accuracy" ? await scoreOf(teacher) : 0;
  if (!Number.isFinite(original))
    throw new ConfigError(`The score function gave ${original} for the original model. It must give a finite number.`);
  return {
    name: custom ? "custom" : config.score,
    original,
    // A function cannot be hashed, so its text and its score of the original stand for it.
    key: custom ? [String(custom), original] : [config.score, outputs, keyOfExamples(examples)],
    score: async (candidate) => scoreOf(await open(candidate)),
  };
}
