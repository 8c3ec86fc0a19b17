import { floats, int64s, type Shape, type Tensor } from "../tensor/tensor.js";
import { type Attributes, FLOAT, type Graph, type Node, type ValueType, valuesRead } from "./graph.js";

/** Returns the values that replace the node's outputs, or undefined to keep the node. Its inputs are already mapped. */
export type Rewrite = (node: Node) => readonly string[] | undefined;

/** Builds a Graph. Values are their names; the same steps always give the same names. */
export class GraphBuilder {
  private readonly inputs = new Map<string, ValueType>();
  private readonly outputs = new Map<string, ValueType>();
  private readonly constants = new Map<string, Tensor>();
  private readonly nodes: Node[] = [];
  private readonly shared = new Map<string, string>();
  private readonly knownShapes = new Map<string, Shape>();
  private opsets: Graph["opsets"];
  /** Names that an inlined graph will need. */
  private readonly reserved = new Set<string>();
  private count = 0;

  input(name: string, type: ValueType = FLOAT): string {
    this.inputs.set(name, type);
    return name;
  }

  output(name: string, value: string, type: ValueType = FLOAT): void {
    this.outputs.set(name, type);
    if (name !== value) this.nodes.push({ op: "Identity", inputs: [value], outputs: [name], attributes: {} });
  }

  constant(tensor: Tensor): string {
    const name = this.freshName("constant");
    this.constants.set(name, tensor);
    return name;
  }

  /** A float32 scalar, or a vector. */
  float(value: number | readonly number[]): string {
    const [shape, values] = typeof value === "number" ? [[], [value]] : [[value.length], value];
    return this.once(`float ${shape} ${values}`, () => this.constant(floats(shape, Float32Array.from(values))));
  }

  /** An int64 scalar, or a vector. */
  int(value: number | readonly number[]): string {
    const [shape, values] = typeof value === "number" ? [[], [value]] : [[value.length], value];
    return this.once(`int ${shape} ${values}`, () => this.constant(int64s(shape, values)));
  }

  /** Adds a node with one output, and returns that. */
  op(op: string, inputs: readonly string[], attributes: Attributes = {}, name = this.freshName(op)): string {
    this.nodes.push({ op, inputs, outputs: [name], attributes });
    return name;
  }

  /** Adds a node with `count` outputs. */
  multi(op: string, inputs: readonly string[], count: number, attributes: Attributes = {}): string[] {
    const outputs = Array.from({ length: count }, () => this.freshName(op));
    this.nodes.push({ op, inputs, outputs, attributes });
    return outputs;
  }

  /** Builds a value the first time that `key` is asked for, and shares it from then on. */
  once(key: string, build: () => string): string {
    const value = this.shared.get(key) ?? build();
    this.shared.set(key, value);
    return value;
  }

  /**
   * Copies the nodes of `graph` in, under fresh names. `bind` gives the value for each of its inputs, and `rewrite`
   * may replace nodes on the way. Returns the function from a name in `graph` to the name here.
   */
  inline(graph: Graph, bind: (input: string, type: ValueType) => string, rewrite?: Rewrite): (name: string) => string {
    const names = new Map([["", ""]]);
    const here = (name: string): string => {
      const mapped = names.get(name);
      if (mapped === undefined) throw new TypeError(`The graph has no value ${name}`);
      return mapped;
    };
    for (const name of [...graph.inputs.keys(), ...graph.nodes.flatMap(({ captures = [] }) => captures)])
      this.reserved.add(name);
    for (const [name, type] of graph.inputs) names.set(name, bind(name, type));
    for (const [name, tensor] of graph.constants) names.set(name, this.constant(tensor));
    for (const node of graph.nodes) {
      const inputs = node.inputs.map(here);
      const { captures } = node;
      // A subgraph's names cannot be changed, so what it reads gets its old name back.
      for (const name of captures ?? [])
        this.once(`captured ${name}`, () => (here(name) === name ? name : this.op("Identity", [here(name)], {}, name)));
      const outputs =
        rewrite?.({ ...node, inputs }) ?? this.multi(node.op, inputs, node.outputs.length, node.attributes);
      if (captures) this.nodes.push({ ...(this.nodes.pop() as Node), captures });
      for (const [i, name] of node.outputs.entries()) if (name) names.set(name, outputs[i]);
    }
    for (const [name, shape] of graph.shapes ?? []) if (names.has(name)) this.knownShapes.set(here(name), shape);
    if (graph.opsets) this.opsets = { ...this.opsets, ...graph.opsets };
    return here;
  }

  build(): Graph {
    const used = new Set(this.nodes.flatMap(valuesRead));
    const constants = new Map([...this.constants].filter(([name]) => used.has(name)));
    return {
      inputs: this.inputs,
      outputs: this.outputs,
      constants,
      nodes: this.nodes,
      shapes: this.knownShapes,
      opsets: this.opsets,
    };
  }

  private freshName(op: string): string {
    for (;;) {
      const name = `${op.slice(op.lastIndexOf(".") + 1)}_${this.count++}`;
      if (!this.inputs.has(name) && !this.outputs.has(name) && !this.reserved.has(name)) return name;
    }
  }
}

/** The graph that `describe` builds. */
export function buildGraph(describe: (g: GraphBuilder) => void): Graph {
  const builder = new GraphBuilder();
  describe(builder);
  return builder.build();
}

/** The same graph with some nodes replaced. Inputs and outputs keep their names, and `rewrite` may add more. */
export function rewriteGraph(graph: Graph, rewrite: (g: GraphBuilder, node: Node) => ReturnType<Rewrite>): Graph {
  return buildGraph((g) => {
    // Declared before any node is added, so that no fresh name can be the same.
    for (const [name, type] of graph.outputs) g.output(name, name, type);
    const here = g.inline(
      graph,
      (name, type) => g.input(name, type),
      (node) => rewrite(g, node),
    );
    for (const [name, type] of graph.outputs) g.output(name, here(name), type);
  });
}
