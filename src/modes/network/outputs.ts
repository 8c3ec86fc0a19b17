/** The values by which a changed network is held to its teacher. */
import { type Backend, floatsIn } from "../../backends/backend.js";
import { sliceGraph } from "../../graph/slice.js";
import { type Network, type Wiring, wiringOf } from "../../model/network.js";
import type { OutputKind } from "../../model/network-outputs.js";
import { batchesFor, forwardOf } from "../../runtime/network-stream.js";
import type { NetworkData } from "../mode.js";
import { dot } from "../prune/surgeon.js";

const ENERGY_SAMPLES = 64;

/** The part of `wiring` that gives these values. */
export function giving(wiring: Wiring, outputs: readonly OutputKind[]): Wiring {
  return {
    ...wiring,
    graph: sliceGraph(
      wiring.graph,
      [],
      outputs.map(({ name }) => name),
    ),
  };
}

/** The outputs with their mean squares in the teacher. That of a single batch may be next to nothing. */
export async function withEnergies(
  backend: Backend,
  teacher: Network,
  { pool, outputs }: NetworkData,
): Promise<OutputKind[]> {
  const forward = await forwardOf(backend, giving(wiringOf(teacher), outputs));
  const batches = batchesFor(teacher, { ...pool, indices: pool.indices.slice(0, ENERGY_SAMPLES) });
  const energies = outputs.map(() => 0);
  for (const { indices } of batches) {
    const values = await forward(await pool.source.read(indices));
    for (const [i, { name }] of outputs.entries()) {
      const { data } = floatsIn(values, name);
      energies[i] += dot(data, data) / data.length / batches.length;
    }
  }
  return outputs.map((output, i) => ({ ...output, energy: energies[i] }));
}
