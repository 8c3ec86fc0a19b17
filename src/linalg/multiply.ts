import { type Backend, floatsIn, type Placed } from "../backends/backend.js";
import { buildGraph } from "../graph/builder.js";
import type { Graph } from "../graph/graph.js";
import type { Floats } from "../tensor/tensor.js";

export interface MultiplyOptions {
  transposeA?: boolean;
  transposeB?: boolean;
  /** Gives `plus + A·B`. */
  plus?: Floats;
  /** Gives `from − A·B`. */
  from?: Floats;
}

const graphs = new Map<string, Graph>();

/** The matrix product A·B. */
export async function multiply(backend: Backend, a: Floats, b: Floats, options: MultiplyOptions = {}): Promise<Floats> {
  const c = options.plus ?? options.from;
  const attributes = {
    transA: Number(options.transposeA ?? false),
    transB: Number(options.transposeB ?? false),
    alpha: { float: options.from ? -1 : 1 },
  };
  const inputs = c ? ["a", "b", "c"] : ["a", "b"];
  const key = JSON.stringify([inputs, attributes]);
  const graph =
    graphs.get(key) ??
    buildGraph((g) => {
      const operands = inputs.map((name) => g.input(name));
      g.output("y", g.op("Gemm", operands, attributes, "y"));
    });
  graphs.set(key, graph);
  return floatsIn(await backend.run(graph, c ? { a, b, c } : { a, b }), "y");
}

const ADD = buildGraph((g) => g.output("y", g.op("Add", [g.input("a"), g.input("b")], {}, "y")));

export async function add(backend: Backend, a: Floats, b: Floats): Promise<Floats> {
  return floatsIn(await backend.run(ADD, { a, b }), "y");
}

/** The sum stays on the device. */
export async function addPlaced(backend: Backend, a: Placed, b: Placed): Promise<Placed> {
  return (await backend.keep(ADD, { a, b })).y;
}
