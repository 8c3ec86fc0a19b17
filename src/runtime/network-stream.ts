/** Running an imported model: whole, or a block at a time. */
import type { Backend, Values } from "../backends/backend.js";
import { type ExampleBatch, type ExampleSource, type Examples, exampleBatches } from "../data/examples/source.js";
import type { Graph } from "../graph/graph.js";
import { sliceGraph } from "../graph/slice.js";
import { type Network, type NetworkPart, partFrom, type Wiring, wiringOf } from "../model/network.js";
import { elementCount } from "../tensor/tensor.js";
import type { Held } from "./activations.js";
import { type Engine, Flow, type Loaded, type StreamSource } from "./flow.js";
import { loadWeights } from "./weight-cache.js";

/** The bytes of the largest value, and of all values, for one sample. */
export function activationBytes({ graph, trial }: Network): { largest: number; all: number } {
  const sizes = [...trial.floats].map((name) => (4 * elementCount(graph.shapes?.get(name) ?? [])) / trial.batch);
  return {
    largest: sizes.reduce((most, size) => Math.max(most, size), 4),
    all: sizes.reduce((sum, size) => sum + size, 4),
  };
}

/** Small enough that a value stays in the cache, and that the allocator reuses its memory. */
const BATCH_BYTES = 1 << 21;
const MAX_BATCH = 64;

export function batchesFor(network: Network, { indices }: Examples): ExampleBatch[] {
  const { batch, fixed } = network.trial;
  const size = Math.max(1, Math.min(MAX_BATCH, Math.floor(BATCH_BYTES / activationBytes(network).largest)));
  return exampleBatches(indices, fixed ? batch : size, fixed);
}

export async function load({ graph, weights }: Wiring): Promise<Loaded> {
  return { graph, weights: await loadWeights(weights) };
}

export type Forward = (inputs: Values) => Promise<Values>;

export async function forwardOf(backend: Backend, wiring: Wiring): Promise<Forward> {
  const { graph, weights } = await load(wiring);
  return (inputs) => backend.run(graph, { ...weights, ...inputs });
}

/** The teacher, cut where the student is. Every mode keeps the names of the values at which blocks end. */
export function partsAlignedWith(student: Network, teacher: Network): NetworkPart[] {
  const exits = student.blocks.map(({ parts }) => parts[0].exit);
  const { graph, weights } = wiringOf(teacher);
  return exits.map((exit, index) => {
    const slice = sliceGraph(
      graph,
      exits.slice(index - 1, index) as string[],
      exit ? [exit] : [...graph.outputs.keys()],
    );
    return partFrom({ graph: slice, weights }, exit);
  });
}

export class NetworkStream extends Flow<ExampleBatch> {
  constructor(
    engine: Engine,
    private readonly examples: ExampleSource,
    batches: readonly ExampleBatch[],
    hidden: readonly Held[] = [],
    entry = "",
  ) {
    super(engine, batches, hidden, entry);
  }

  static source(
    { blocks }: Network,
    examples: ExampleSource,
    batches: readonly ExampleBatch[],
  ): StreamSource<NetworkStream> {
    return {
      batches,
      begin: async (engine) => new NetworkStream(engine, examples, batches),
      resume: (engine, hidden, block) =>
        new NetworkStream(engine, examples, batches, hidden, blocks[block - 1].parts[0].exit),
    };
  }

  async given({ indices }: ExampleBatch, wanted: Graph["inputs"]): Promise<Values> {
    return [...this.examples.shapes.keys()].some((name) => wanted.has(name)) ? this.examples.read(indices) : {};
  }

  /** Moves on to the next block, if there is one. */
  async advance(part: Loaded, exit: string | undefined): Promise<void> {
    if (exit !== undefined) await this.moveTo(part, exit, exit);
  }
}
