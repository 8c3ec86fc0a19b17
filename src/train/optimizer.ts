import { type Backend, floatsIn, type Placed } from "../backends/backend.js";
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

/**
 * A code under a steady push drifts to the edge between two values, and flips to and fro there. Decay towards the
 * nearest whole number lets only a clear gain cross, and less momentum keeps codes from flipping all at once.
 */
const CODES = { decay: 0.5, momentum: 0.5 };

type Decay = "none" | "to zero" | "to whole numbers";

const decayed = (g: GraphBuilder, slot: string, beta: string, added: string): string => {
  const value = g.op("Add", [g.op("Mul", [g.input(slot), g.input(beta)]), added]);
  g.output(`next/${slot}`, value);
  return value;
};

/**
 * One tensor's update. The moments are kept as plain decayed sums; the factors that make them averages are folded into
 * `rate` and `epsilon`, which saves three passes over the tensor.
 */
function updateGraph(adam: boolean, decay: Decay): Graph {
  return buildGraph((g) => {
    const gradient = g.op("Mul", [g.input("gradient"), g.input("scale")]);
    let direction = decayed(g, "first", "beta1", gradient);
    if (adam) {
      const second = decayed(g, "second", "beta2", g.op("Mul", [gradient, gradient]));
      direction = g.op("Div", [direction, g.op("Add", [g.op("Sqrt", [second]), g.input("epsilon")])]);
    }
    const value = g.input("value");
    const excess = decay === "to whole numbers" ? g.op("Sub", [value, g.op("Round", [value])]) : value;
    const kept = decay === "none" ? value : g.op("Sub", [value, g.op("Mul", [excess, g.input("decay")])]);
    g.output("next/value", g.op("Sub", [kept, g.op("Mul", [direction, g.input("rate")])]));
  });
}

const SQUARED_NORM = buildGraph((g) => g.output("sum", g.op("ReduceSumSquare", [g.input("x")], { keepdims: 0 })));

/** AdamW (decoupled decay, arXiv 1711.05101), or SGD with momentum and the same decay. */
export class Optimizer {
  private readonly slots: string[];
  private readonly graphs = new Map<Decay, Graph>();

  constructor(
    private readonly backend: Backend,
    private readonly settings: OptimizerSettings,
    private readonly groups: readonly ParameterGroup[],
  ) {
    this.slots = settings.optimizer === "adamw" ? ["first", "second"] : ["first"];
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
        const x = await bank.feed(gradientOf(name));
        sum += floatsIn(await this.backend.run(SQUARED_NORM, { x }), "sum").data[0];
      }
    }
    return Math.sqrt(sum);
  }

  /** Applies the gradients, whose norm is `norm`, and drops them. `step` counts from 1; `share` is of the peak rate. */
  async update(step: number, share: number, norm: number): Promise<void> {
    const { clip } = this.settings;
    const scale = scalar(clip !== null && norm > clip ? clip / norm : 1);
    for (const { bank, parameters } of this.groups) {
      for (const parameter of parameters) {
        const { graph, factors } = this.ruleFor(parameter, step, share);
        const gradient = await bank.feed(gradientOf(parameter.name));
        const [keys, names] = [["value", ...this.slots], this.stateOf(parameter)];
        const feeds: Record<string, Placed> = { ...factors, scale, gradient };
        for (const [i, key] of keys.entries()) {
          feeds[key] = bank.has(names[i]) ? await bank.feed(names[i]) : floats(gradient.shape);
        }
        const results = await this.backend.keep(graph, feeds);
        for (const [i, key] of keys.entries()) await bank.set(names[i], results[`next/${key}`]);
        await bank.delete(gradientOf(parameter.name));
      }
    }
  }

  private ruleFor(
    { kind, rate: natural }: Parameter,
    step: number,
    share: number,
  ): { graph: Graph; factors: Record<string, Floats> } {
    const { optimizer, learningRate, autoScale, betas, weightDecay } = this.settings;
    const adam = optimizer === "adamw";
    const rate = share * ((kind === "values" ? learningRate : undefined) ?? autoScale * natural);
    const [beta1, beta2] = [kind === "codes" ? CODES.momentum : betas[0], betas[1]];
    const [first, second] = [beta1, beta2].map((beta) => (1 - beta) / (1 - beta ** step));
    const strength = { values: weightDecay, codes: CODES.decay, gains: 0 }[kind];
    const decay = strength === 0 ? "none" : kind === "codes" ? "to whole numbers" : "to zero";
    const graph = this.graphs.get(decay) ?? updateGraph(adam, decay);
    this.graphs.set(decay, graph);
    const factors = {
      beta1: scalar(beta1),
      beta2: scalar(beta2),
      epsilon: scalar(EPSILON / Math.sqrt(second)),
      rate: scalar(adam ? (rate * first) / Math.sqrt(second) : rate),
      decay: scalar(rate * strength),
    };
    return { graph, factors };
  }
}
