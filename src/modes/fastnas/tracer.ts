/**
 * Which channels must go together. Every channel of every value gets a number; operators join the numbers of channels
 * that stand or fall together, and freeze those that they cannot do without. What is joined is a unit.
 */
import type { Attributes, Graph, Node } from "../../graph/graph.js";
import { shapeIn, type Wiring } from "../../model/network.js";
import { readersOf } from "../../model/network-layers.js";
import type { Shape } from "../../tensor/tensor.js";

/** A number for each index of one axis. */
export interface Trace {
  readonly axis: number;
  readonly ids: readonly number[];
}

/** What a node needs to be told after a cut. */
export interface Patch {
  attributes?: Attributes;
  /** By the input's place: its new values. */
  ints?: Readonly<Record<number, readonly number[]>>;
  /** One entry of a list of sizes that is worked out while the graph runs: of that input, or else of the output. */
  entry?: { input?: number; index: number; size: number };
}

/** Says how many of some channels are left. */
export type Count = (ids: readonly number[]) => number;

/** A layer or a norm, and the channels that it makes or scales. */
export interface Member {
  readonly node: Node;
  readonly name: string;
  readonly ids: readonly number[];
}

export class Tracer {
  readonly graph: Graph;
  /** By value. Each has at most one axis that is followed. */
  readonly traces = new Map<string, Trace>();
  /** By weight or constant. */
  readonly slices = new Map<string, Trace[]>();
  readonly members: Member[] = [];
  readonly patches = new Map<Node, (count: Count) => Patch>();
  readonly readers: ReturnType<typeof readersOf>;
  private readonly parents: number[] = [];
  private readonly frozen = new Map<number, string>();
  /** Why a value has no trace. */
  private readonly lost = new Map<string, string>();

  constructor(private readonly wiring: Wiring) {
    this.graph = wiring.graph;
    this.readers = readersOf(wiring);
  }

  shape(name: string): Shape {
    return shapeIn(this.graph, name) ?? [];
  }

  fresh(count: number): number[] {
    return Array.from({ length: count }, () => this.parents.push(this.parents.length) - 1);
  }

  unitOf(id: number): number {
    let unit = id;
    while (this.parents[unit] !== unit) unit = this.parents[unit] = this.parents[this.parents[unit]];
    return unit;
  }

  /** Undefined for a channel that may go. */
  whyFrozen(id: number): string | undefined {
    return this.frozen.get(this.unitOf(id));
  }

  join(ids: readonly number[], others: readonly number[]): void {
    for (const [i, id] of ids.entries()) {
      const [kept, merged] = [this.unitOf(id), this.unitOf(others[i])].sort((a, b) => a - b);
      const reason = this.frozen.get(kept) ?? this.frozen.get(merged);
      this.parents[merged] = kept;
      if (reason) this.frozen.set(kept, reason);
    }
  }

  /** @param reason completes "its channels …" */
  freeze(ids: readonly number[] | undefined, reason: string): void {
    for (const id of ids ?? []) if (!this.whyFrozen(id)) this.frozen.set(this.unitOf(id), reason);
  }

  /** Gives up on a node: what it reads must stay whole, and so must whatever its results are tied to. */
  giveUp(node: Node, what = `the operator ${node.op}`): void {
    const named = `${what}${node.name ? ` (${node.name})` : ""}`;
    for (const name of [...node.inputs, ...(node.captures ?? [])])
      this.freeze(this.traces.get(name)?.ids, `reach ${named}, which cannot be traced`);
    for (const name of node.outputs) this.lost.set(name, `are tied to ${named}, which cannot be traced`);
  }

  /** Passes on why the node's inputs have no trace. */
  skip(node: Node): void {
    const reason = node.inputs.map((name) => this.lost.get(name)).find(Boolean);
    if (reason) for (const name of node.outputs) this.lost.set(name, reason);
  }

  /** The channels on that axis of a value, or of a weight or constant, which is then cut along it. */
  idsOn(name: string, axis: number, node: Node): readonly number[] {
    const trace = this.traces.get(name);
    if (trace?.axis === axis) return trace.ids;
    const crossed = `meet ${node.name || node.op} on another axis than the one it works on`;
    this.freeze(trace?.ids, crossed);
    const ids = this.fresh(this.shape(name)[axis]);
    const isStored = Object.hasOwn(this.wiring.weights, name) || this.graph.constants.get(name)?.dtype === "float32";
    if (isStored && this.readers.get(name)?.length === 1)
      this.slices.set(name, [...(this.slices.get(name) ?? []), { axis, ids }]);
    else
      this.freeze(
        ids,
        isStored
          ? `are tied to ${name}, which several nodes read`
          : trace
            ? crossed
            : (this.lost.get(name) ?? "are tied to an input of the model"),
      );
    return ids;
  }

  /** Ties one axis of a value, weight or constant to these channels. */
  tie(name: string, axis: number, ids: readonly number[], node: Node): void {
    this.join(ids, this.idsOn(name, axis, node));
  }
}
