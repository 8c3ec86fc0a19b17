import { type Feeds, fetched, floatsIn, release, type Values } from "../backends/backend.js";
import { differentiate, gradientOf } from "../graph/autodiff.js";
import { buildGraph, type GraphBuilder } from "../graph/builder.js";
import type { Graph } from "../graph/graph.js";
import { sliceGraph } from "../graph/slice.js";
import { addPlaced } from "../linalg/multiply.js";
import type { Part } from "../model/part.js";
import { HIDDEN, OUTPUT, type SubBlock } from "../model/sub-block.js";
import type { Weight } from "../model/weight.js";
import { Bank } from "../runtime/bank.js";
import type { Engine } from "../runtime/flow.js";
import type { Floats } from "../tensor/tensor.js";
import { frozenWeight, type Learned, learnedWeight, type Parameter } from "./learned.js";
import { LOSS } from "./losses.js";

export interface UnitOptions {
  /** Whether the weight of that name, in that part, is trained. */
  learns(name: string, part: Part): boolean;
  /** Whether the zeros in matrices stay zeros. */
  keepsZeros?: boolean;
  /** Gives a scalar from the last part's values, declaring the inputs that it needs. The unit then ends in LOSS. */
  loss?: (g: GraphBuilder, value: (name: string) => string) => string;
}

/** Notes in `learned` how each weight is built. A part that follows another reads its OUTPUT as HIDDEN. */
function chain(
  parts: readonly Part[],
  { learns, loss, keepsZeros = false }: UnitOptions,
  learned: Map<string, Learned>,
): Graph {
  return buildGraph((g) => {
    let before: ((name: string) => string) | undefined;
    for (const part of parts) {
      const hidden = before?.(OUTPUT);
      before = g.inline(part.graph, (name, type) => {
        if (!Object.hasOwn(part.weights, name)) return (name === HIDDEN && hidden) || g.input(name, type);
        const weight = part.weights[name];
        const own = learns(name, part) ? learnedWeight(name, weight, keepsZeros) : frozenWeight(name, weight);
        learned.set(name, own);
        return own.build(g);
      });
    }
    const value = before as (name: string) => string;
    if (loss) g.output(LOSS, loss(g, value), { dtype: "float32", shape: [] });
    else g.output(OUTPUT, value(OUTPUT), parts[parts.length - 1].graph.outputs.get(OUTPUT));
  });
}

/**
 * Parts in a row, with their weights in trainable form. Its bank holds those, their gradients and the optimizer's
 * state, so that all of them go to disk together once memory is used up.
 */
export class Unit<P extends Part = SubBlock> {
  readonly bank: Bank;
  readonly parameters: Parameter[] = [];
  private readonly learned = new Map<string, Learned>();
  private readonly graph: Graph;
  private readonly derived = new Map<string, Graph>();

  private constructor(
    private readonly engine: Engine,
    private readonly parts: readonly P[],
    options: UnitOptions,
  ) {
    this.bank = new Bank(engine.activations);
    this.graph = chain(parts, options, this.learned);
  }

  static async open<P extends Part>(engine: Engine, parts: readonly P[], options: UnitOptions): Promise<Unit<P>> {
    const unit = new Unit(engine, parts, options);
    for (const learned of unit.learned.values()) {
      const { values, parameters } = await learned.start();
      for (const [name, tensor] of Object.entries(values))
        await unit.bank.set(name, await engine.backend.place(tensor));
      unit.parameters.push(...parameters);
    }
    return unit;
  }

  /** Throws if the loss has no gradient on the weights that are trained. It reads no values. */
  static check(parts: readonly Part[], options: UnitOptions): void {
    const graph = chain(parts, { ...options, learns: () => false }, new Map());
    differentiate(
      graph,
      LOSS,
      parts.flatMap((part) => Object.keys(part.weights).filter((name) => options.learns(name, part))),
    );
  }

  /** The output, or the loss. */
  async forward(feeds: Values): Promise<Floats> {
    const graph = this.derive("forward", () => sliceGraph(this.graph, [], [this.end()]));
    return floatsIn(await this.engine.backend.run(graph, await this.feedsFor(graph, feeds)), this.end());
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
    const { backend } = this.engine;
    const results = await backend.keep(graph, await this.feedsFor(graph, { ...feeds, [gradientOf(this.end())]: seed }));
    for (const name of names.map(gradientOf)) {
      const isFirst = !this.bank.has(name);
      await this.bank.set(
        name,
        isFirst ? results[name] : await addPlaced(backend, await this.bank.feed(name), results[name]),
      );
      if (!isFirst) release(results[name]);
    }
    const take = (name: string): Promise<Floats> => fetched(results[name]).finally(() => release(results[name]));
    return {
      loss: keep.length > 0 ? (await take(LOSS)).data[0] : 0,
      input: toInput ? await take(gradientOf(HIDDEN)) : undefined,
    };
  }

  /** The parts with the weights as they are now, rounded to how they are stored. */
  async finish(): Promise<P[]> {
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

  private async feedsFor(graph: Graph, given: Values): Promise<Feeds> {
    this.engine.signal?.throwIfAborted();
    const all: Record<string, Feeds[string]> = { ...given };
    for (const name of graph.inputs.keys()) all[name] ??= await this.bank.feed(name);
    return all;
  }
}
