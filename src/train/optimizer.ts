import { type Backend, floatsIn } from "../backends/backend.js";
import { gradientOf } from "../graph/autodiff.js";
import { buildGraph, type GraphBuilder } from "../graph/builder.js";
import type { Graph } from "../graph/graph.js";
import type { Bank } from "../runtime/bank.js";
import { type Floats, floats, scalar } from "../tensor/tensor.js";
import type { Parameter } from "./learned.js";

/** Tensors to be trained, and the bank that holds them and their gradients. */
export interface ParameterGroup {
  readonly bank: Bank;
  readonly parameters: readonly Parameter[];
}

export interface OptimizerSettings {
  optimizer: "adamw" | "sgd";
  /** The peak rate. Without one, each tensor has a rate that suits its size. */
  learningRate?: number;
  /** Multiplies the rates that the tensors have by themselves. */
  autoScale: number;
  /** SGD takes the first as its momentum. */
  betas: readonly [number, number];
  weightDecay: number;
  /** The largest norm of all gradients together; null leaves them as they are. */
  clip: number | null;
}

/** Losses here can be 1e-5 and their gradients far smaller, so the usual 1e-8 would slow training down. */
const EPSILON = 1e-12;

const decayed = (g: GraphBuilder, slot: string, beta: string, added: string): string => {
  const value = g.op("Add", [g.op("Mul", [g.input(slot), g.input(beta)]), added]);
  g.output(`next/${slot}`, value);
  return value;
};

/**
 * One tensor's update. The moments are kept as plain decayed sums; the factors that make them averages are folded into
 * `rate` and `epsilon`, which saves three passes over the tensor.
 */
function updateGraph(adam: boolean, decays: boolean): Graph {
  return buildGraph((g) => {
    const gradient = g.op("Mul", [g.input("gradient"), g.input("scale")]);
    let direction = decayed(g, "first", "beta1", gradient);
    if (adam) {
      const second = decayed(g, "second", "beta2", g.op("Mul", [gradient, gradient]));
      direction = g.op("Div", [direction, g.op("Add", [g.op("Sqrt", [second]), g.input("epsilon")])]);
    }
    const kept = decays ? g.op("Mul", [g.input("value"), g.input("keep")]) : g.input("value");
    g.output("next/value", g.op("Sub", [kept, g.op("Mul", [direction, g.input("rate")])]));
  });
}

const SQUARED_NORM = buildGraph((g) => g.output("sum", g.op("ReduceSumSquare", [g.input("x")], { keepdims: 0 })));

/** AdamW (decoupled decay, arXiv 1711.05101), or SGD with momentum and the same decay. */
export class Optimizer {
  private readonly slots: string[];
  private readonly graphs: Graph[];

  constructor(
    private readonly backend: Backend,
    private readonly settings: OptimizerSettings,
    private readonly groups: readonly ParameterGroup[],
  ) {
    const adam = settings.optimizer === "adamw";
    this.slots = adam ? ["first", "second"] : ["first"];
    this.graphs = [false, true].map((decays) => updateGraph(adam, decays));
  }

  /** The names under which a parameter and its state are held. */
  stateOf({ name }: Parameter): string[] {
    return [name, ...this.slots.map((slot) => `${slot}/${name}`)];
  }

  /** The norm of all gradients together. */
  async gradientNorm(): Promise<number> {
    let sum = 0;
    for (const { bank, parameters } of this.groups) {
      for (const { name } of parameters) {
        const x = await bank.get(gradientOf(name));
        sum += floatsIn(await this.backend.run(SQUARED_NORM, { x }), "sum").data[0];
      }
    }
    return Math.sqrt(sum);
  }

  /** Applies the gradients, whose norm is `norm`, and drops them. `step` counts from 1; `share` is of the peak rate. */
  async update(step: number, share: number, norm: number): Promise<void> {
    const { optimizer, learningRate, autoScale, betas, weightDecay, clip } = this.settings;
    const [first, second] = betas.map((beta) => (1 - beta) / (1 - beta ** step));
    const common = {
      scale: scalar(clip !== null && norm > clip ? clip / norm : 1),
      beta1: scalar(betas[0]),
      beta2: scalar(betas[1]),
      epsilon: scalar(EPSILON / Math.sqrt(second)),
    };
    for (const { bank, parameters } of this.groups) {
      for (const parameter of parameters) {
        const { name, plain } = parameter;
        const rate = share * ((plain ? learningRate : undefined) ?? autoScale * parameter.rate);
        const decay = plain ? weightDecay : 0;
        const gradient = await bank.get(gradientOf(name));
        const [keys, names] = [["value", ...this.slots], this.stateOf(parameter)];
        const feeds: Record<string, Floats> = {
          ...common,
          gradient,
          rate: scalar(optimizer === "adamw" ? (rate * first) / Math.sqrt(second) : rate),
          keep: scalar(1 - rate * decay),
        };
        for (const [i, key] of keys.entries())
          feeds[key] = bank.has(names[i]) ? await bank.get(names[i]) : floats(gradient.shape);
        const results = await this.backend.run(this.graphs[Number(decay > 0)], feeds);
        for (const [i, key] of keys.entries()) await bank.set(names[i], floatsIn(results, `next/${key}`));
        await bank.delete(gradientOf(name));
      }
    }
  }
}
