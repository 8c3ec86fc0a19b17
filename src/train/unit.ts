import { floatsIn, type Values } from "../backends/backend.js";
import { differentiate, gradientOf } from "../graph/autodiff.js";
import { buildGraph, type GraphBuilder } from "../graph/builder.js";
import type { Graph } from "../graph/graph.js";
import { sliceGraph } from "../graph/slice.js";
import { add } from "../linalg/multiply.js";
import { HIDDEN, OUTPUT, POSITIONS, type SubBlock } from "../model/sub-block.js";
import type { Weight } from "../model/weight.js";
import { Bank } from "../runtime/bank.js";
import type { Engine } from "../runtime/stream.js";
import type { Floats, Tensor } from "../tensor/tensor.js";
import { frozenWeight, type Learned, learnedWeight, type Parameter } from "./learned.js";
import { LOSS } from "./losses.js";

export interface UnitOptions {
  /** Whether the weight of that name, in that sub-block, is trained. */
  learns(name: string, part: SubBlock): boolean;
  /** Gives a scalar from the last sub-block's output, declaring the inputs that it needs. The unit then ends in LOSS. */
  loss?: (g: GraphBuilder, output: string, positions: string) => string;
}

/**
 * Sub-blocks in a row, with their weights in trainable form. Its bank holds those, their gradients and the optimizer's
 * state, so that all of them go to disk together once memory is used up.
 */
export class Unit {
  readonly bank: Bank;
  readonly parameters: Parameter[] = [];
  private readonly learned = new Map<string, Learned>();
  private readonly graph: Graph;
  private readonly derived = new Map<string, Graph>();

  private constructor(
    private readonly engine: Engine,
    private readonly parts: readonly SubBlock[],
    { learns, loss }: UnitOptions,
  ) {
    this.bank = new Bank(engine.activations);
    this.graph = buildGraph((g) => {
      const shape = ["tokens", parts[0].spec.hiddenSize];
      const positions = g.input(POSITIONS, { dtype: "int64", shape: ["sequences", "length"] });
      let hidden = g.input(HIDDEN, { dtype: "float32", shape });
      for (const part of parts) {
        const bind = (name: string): string => {
          if (name === HIDDEN || name === POSITIONS) return name === HIDDEN ? hidden : positions;
          const learned = (learns(name, part) ? learnedWeight : frozenWeight)(name, part.weights[name]);
          this.learned.set(name, learned);
          return learned.build(g);
        };
        hidden = g.inline(part.graph, bind)(OUTPUT);
      }
      if (loss) g.output(LOSS, loss(g, hidden, positions), { dtype: "float32", shape: [] });
      else g.output(OUTPUT, hidden, { dtype: "float32", shape });
    });
  }

  static async open(engine: Engine, parts: readonly SubBlock[], options: UnitOptions): Promise<Unit> {
    const unit = new Unit(engine, parts, options);
    for (const learned of unit.learned.values()) {
      const { values, parameters } = await learned.start();
      for (const [name, tensor] of Object.entries(values)) await unit.bank.set(name, tensor);
      unit.parameters.push(...parameters);
    }
    return unit;
  }

  /** The output, or the loss. */
  async forward(feeds: Values): Promise<Floats> {
    const graph = this.derive("forward", () => sliceGraph(this.graph, [], [this.end()]));
    return floatsIn(await this.run(graph, feeds), this.end());
  }

  /**
   * Runs forward again and then backward from `seed`, the gradient of the output or of the loss. The parameters'
   * gradients are added to those in the bank. Gives the loss, if there is one, and the input's gradient, if asked.
   */
  async backward(feeds: Values, seed: Floats, toInput = false): Promise<{ loss: number; input?: Floats }> {
    const names = this.parameters.map(({ name }) => name);
    const keep = this.end() === LOSS ? [LOSS] : [];
    const graph = this.derive(`backward ${toInput}`, () =>
      differentiate(this.graph, this.end(), toInput ? [...names, HIDDEN] : names, keep),
    );
    const results = await this.run(graph, { ...feeds, [gradientOf(this.end())]: seed });
    for (const name of names.map(gradientOf)) {
      const gradient = floatsIn(results, name);
      const sum = this.bank.has(name) ? await add(this.engine.backend, await this.bank.get(name), gradient) : gradient;
      await this.bank.set(name, sum);
    }
    return {
      loss: keep.length > 0 ? floatsIn(results, LOSS).data[0] : 0,
      input: toInput ? floatsIn(results, gradientOf(HIDDEN)) : undefined,
    };
  }

  /** The sub-blocks with the weights as they are now, rounded to how they are stored. */
  async finish(): Promise<SubBlock[]> {
    const weights: Record<string, Weight> = {};
    for (const [name, learned] of this.learned) weights[name] = await learned.finish((part) => this.bank.get(part));
    return this.parts.map((part) => ({
      ...part,
      weights: Object.fromEntries(Object.keys(part.weights).map((name) => [name, weights[name]])),
    }));
  }

  private end(): string {
    return this.graph.outputs.has(LOSS) ? LOSS : OUTPUT;
  }

  private derive(key: string, make: () => Graph): Graph {
    const graph = this.derived.get(key) ?? make();
    this.derived.set(key, graph);
    return graph;
  }

  private async run(graph: Graph, feeds: Values): Promise<Values> {
    this.engine.signal?.throwIfAborted();
    const all: Record<string, Tensor> = { ...feeds };
    for (const name of graph.inputs.keys()) all[name] ??= await this.bank.get(name);
    return this.engine.backend.run(graph, all);
  }
}
