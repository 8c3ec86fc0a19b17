/**
 * Runs graphs node by node on TensorFlow.js. As with ONNX Runtime's own GPU providers, arithmetic on shapes and any
 * operator that it lacks go to the CPU.
 */
import { createRequire } from "node:module";
import type * as Tf from "@tensorflow/tfjs-core";
import { messageOf, RunError, UnsupportedError } from "../../core/errors.js";
import { toStandardOperators } from "../../graph/attention.js";
import { type Graph, intAttribute, type Node, valuesRead } from "../../graph/graph.js";
import { elementCount, type Floats, int64s, type Tensor } from "../../tensor/tensor.js";
import {
  type Backend,
  type Feeds,
  type FileSession,
  isResident,
  type Placed,
  type Resident,
  type Values,
} from "../backend.js";
import { KERNELS, type Tfjs } from "./kernels.js";

/** On the host, or in TensorFlow.js. There, whole numbers are int32, and come back as int64. */
type Value = Tensor | Tf.Tensor;

const isHost = (value: Value): value is Tensor => !("dataId" in value);

/** The first that is installed. In variables, since all are optional. */
const ENGINES: readonly (readonly string[])[] = [
  ["@tensorflow/tfjs-node-gpu"],
  ["@tensorflow/tfjs-core", "@tensorflow/tfjs-backend-cpu"],
];

function isInstalled(name: string): boolean {
  try {
    return Boolean(createRequire(import.meta.url).resolve(name));
  } catch {
    return false;
  }
}

async function loadEngine(): Promise<Tfjs> {
  const refusal = (cause: string): UnsupportedError =>
    new UnsupportedError(
      `device=tfjs cannot be used here (${cause}). Install ${ENGINES[0]}, or for its own slow kernels ${ENGINES[1].join(" and ")}.`,
    );
  const names = ENGINES.find((packages) => packages.every(isInstalled));
  if (!names) throw refusal("TensorFlow.js is not installed");
  try {
    const [{ default: tf }] = await Promise.all(names.map((name) => import(name)));
    // Otherwise it prints advice on the console.
    tf.enableProdMode();
    await tf.ready();
    return tf;
  } catch (error) {
    // One that is there but broken must not turn into a silent run on the CPU.
    throw refusal(`${names[0]} did not load: ${messageOf(error).split("\n")[0]}`);
  }
}

interface Program {
  graph: Graph;
  /** For each node, the values that no later one reads. */
  spent: string[][];
}

const programs = new WeakMap<Graph, Program>();

function programOf(given: Graph): Program {
  const known = programs.get(given);
  if (known) return known;
  const graph = toStandardOperators(given);
  const lastUse = new Map(
    graph.nodes.flatMap((node, index) => [...node.outputs, ...valuesRead(node)].map((name) => [name, index] as const)),
  );
  const spent = graph.nodes.map((): string[] => []);
  for (const [name, index] of lastUse) if (!graph.outputs.has(name)) spent[index].push(name);
  programs.set(given, { graph, spent });
  return { graph, spent };
}

export class TfjsBackend implements Backend {
  readonly name: string;
  readonly fallbacks = new Set<string>();
  private readonly hostGraphs = new WeakMap<Node, Graph>();

  private constructor(
    private readonly tf: Tfjs,
    private readonly host: Backend,
  ) {
    this.name = `tfjs ${tf.version_core} (${tf.getBackend()})`;
  }

  static async open(openHost: () => Promise<Backend>): Promise<TfjsBackend> {
    return new TfjsBackend(await loadEngine(), await openHost());
  }

  async run(graph: Graph, feeds: Feeds): Promise<Values> {
    const results = await this.execute(graph, feeds);
    const values = Object.fromEntries(results.map(([name, value]) => [name, this.toHost(value)]));
    for (const [, value] of results) if (!isHost(value)) value.dispose();
    return values;
  }

  async keep(graph: Graph, feeds: Feeds): Promise<Record<string, Placed>> {
    return Object.fromEntries(
      (await this.execute(graph, feeds)).map(([name, value]) => [name, this.resident(this.toDevice(value))]),
    );
  }

  async place(tensor: Floats): Promise<Placed> {
    return this.resident(this.toDevice(tensor));
  }

  /** A file is judged by the runtime that it is made for. */
  openFile(path: string): Promise<FileSession> {
    return this.host.openFile(path);
  }

  close(): Promise<void> {
    return this.host.close();
  }

  private resident(handle: Tf.Tensor): Resident {
    return {
      shape: handle.shape,
      handle,
      read: async () => this.toHost(handle) as Floats,
      free: () => handle.dispose(),
    };
  }

  /** Copies, as its CPU kernels would otherwise share arrays that callers go on to change. */
  private toDevice(value: Value): Tf.Tensor {
    if (!isHost(value)) return value;
    const shape = [...value.shape];
    if (value.dtype === "float32" || value.dtype === "bool")
      return this.tf.tensor(value.data.slice(), shape, value.dtype);
    return this.tf.tensor(Int32Array.from(value.data as Int32Array, Number), shape, "int32");
  }

  private toHost(value: Value): Tensor {
    if (isHost(value)) return value;
    const data = value.dataSync();
    return value.dtype === "int32"
      ? int64s(value.shape, data)
      : ({ dtype: value.dtype, shape: value.shape, data: data.slice() } as Tensor);
  }

  /** The caller owns the results. */
  private async execute(given: Graph, feeds: Feeds): Promise<[string, Value][]> {
    const { graph, spent } = programOf(given);
    const values = new Map<string, Value>(graph.constants);
    for (const name of graph.inputs.keys()) {
      const feed = feeds[name];
      if (feed) values.set(name, isResident(feed) ? this.tf.clone(feed.handle as Tf.Tensor) : feed);
    }
    const drop = (name: string): void => {
      const value = values.get(name);
      if (value && !isHost(value)) value.dispose();
      values.delete(name);
    };
    try {
      // A signal handler needs a turn of the event loop.
      await new Promise(setImmediate);
      for (const [index, node] of graph.nodes.entries()) {
        const missing = valuesRead(node).find((name) => !values.has(name));
        if (missing) throw new TypeError(`No value was given for the graph input ${missing}`);
        const results = this.onDevice(node, values) ?? (await this.onHost(node, values, graph));
        for (const [i, name] of node.outputs.entries()) values.set(name, results[i]);
        for (const name of spent[index]) drop(name);
      }
      return [...graph.outputs.keys()].map((name) => {
        const value = values.get(name) as Value;
        return [name, isHost(value) ? value : this.tf.clone(value)];
      });
    } finally {
      for (const name of [...values.keys()]) drop(name);
    }
  }

  private onDevice(node: Node, values: ReadonlyMap<string, Value>): Value[] | undefined {
    const { tf } = this;
    const inputs = node.inputs.map((name) => values.get(name));
    const { shape } = inputs[0] ?? { shape: [] };
    if (node.op === "Size") return [int64s([], [elementCount(shape)])];
    if (node.op === "Shape") {
      const sizes = shape.slice(intAttribute(node, "start", 0), intAttribute(node, "end", shape.length));
      return [int64s([sizes.length], sizes)];
    }
    // Whole numbers are left to the host, where they have their own types and their own division.
    const data = node.op === "Where" ? inputs[1] : inputs[0];
    const suits =
      data && (data.dtype === "float32" || (!isHost(data) && (data.dtype === "bool" || node.op === "Cast")));
    if (!suits || !Object.hasOwn(KERNELS, node.op) || inputs.some((value) => value?.shape.includes(0)))
      return undefined;
    const placed = new Map<number, Tf.Tensor>();
    const x = (input: number): Tf.Tensor =>
      placed.get(input) ?? (placed.set(input, this.toDevice(inputs[input] as Value)).get(input) as Tf.Tensor);
    const ints = (input: number): number[] | undefined =>
      inputs[input] && Array.from(this.toHost(inputs[input]).data as Int32Array, Number);
    try {
      // Cloned, as a kernel with nothing to do gives its input back.
      const results = tf.tidy(() => [KERNELS[node.op]({ tf, node, x, ints }) ?? []].flat().map((own) => tf.clone(own)));
      return results.length > 0 ? results : undefined;
    } catch (error) {
      throw new RunError(`TensorFlow.js failed in ${node.op}: ${messageOf(error)}`, { cause: error });
    }
  }

  private async onHost(node: Node, values: ReadonlyMap<string, Value>, { opsets }: Graph): Promise<Value[]> {
    // Under fixed names, so that like nodes share one compiled graph. Subgraphs read theirs by name.
    const [inputs, outputs] = [
      node.inputs.map((name, i) => name && `input ${i}`),
      node.outputs.map((_, i) => `output ${i}`),
    ];
    const pairs = [
      ...inputs.map((name, i) => [name, node.inputs[i]]),
      ...(node.captures ?? []).map((name) => [name, name]),
    ];
    const feeds = pairs.flatMap(([name, source]): [string, Tensor][] =>
      name ? [[name, this.toHost(values.get(source) as Value)]] : [],
    );
    const graph = this.hostGraphs.get(node) ?? {
      inputs: new Map(feeds.map(([name, { dtype }]) => [name, { dtype }])),
      outputs: new Map(outputs.map((name) => [name, {}])),
      constants: new Map(),
      nodes: [{ ...node, name: "", inputs, outputs }],
      opsets,
    };
    this.hostGraphs.set(node, graph);
    if (feeds.some(([, { dtype, data }]) => dtype === "float32" && data.length > 1)) this.fallbacks.add(node.op);
    const results = await this.host.run(graph, Object.fromEntries(feeds));
    return outputs.map((name) => results[name]);
  }
}
