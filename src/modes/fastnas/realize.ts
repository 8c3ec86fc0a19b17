/** From a choice for each dimension to a network. */
import type { Examples } from "../../data/examples/source.js";
import { type Kept, type Network, rewired, wiringOf } from "../../model/network.js";
import type { ModeContext } from "../mode.js";
import { isBatchNorm, recalibrateLayer, recalibrateNorm, refitLayer } from "../network/repair.js";
import { isFittable } from "../network/statistics.js";
import { walkLayers } from "../network/walk.js";
import { cut } from "./cut.js";
import { isNorm } from "./groups.js";
import type { Space, Subnet } from "./space.js";
import { traceChannels } from "./trace-rules.js";
import type { Tracer } from "./tracer.js";

/** The mode's saved state. */
export interface Trimming {
  /** The output channels that go, by the layer's weight. */
  removed: Record<string, number[]>;
  /** The new size of the kernel, likewise. */
  kernels: Record<string, number>;
}

/** With no `orders`, as in a plan, the last units go. */
export function trimmingOf(
  { dimensions, tracer }: Space,
  subnet: Subnet,
  orders?: readonly (readonly number[])[],
): Trimming {
  const [units, kernels] = [new Set<number>(), new Map<string, number>()];
  for (const [index, { group, layer, choices }] of dimensions.entries()) {
    const size = choices[subnet[index]];
    if (group)
      for (const unit of (orders?.[index] ?? [...group.units.keys()].reverse()).slice(0, choices[0] - size))
        units.add(group.units[unit]);
    else if (size < choices[0]) kernels.set(layer.weight, size);
  }
  const removed = tracer.members
    .filter((member) => !isNorm(member))
    .map(
      ({ node, ids }) =>
        [node.inputs[1], [...ids.keys()].filter((channel) => units.has(tracer.unitOf(ids[channel])))] as const,
    );
  return {
    removed: Object.fromEntries(removed.filter(([, { length }]) => length > 0)),
    kernels: Object.fromEntries(kernels),
  };
}

/** With the weights that are left as they were. `kept` counts in `network`, and the lineage in what that came from. */
export function trimmed(
  network: Network,
  { removed, kernels }: Trimming,
  tracer: Tracer = traceChannels(wiringOf(network)),
): { model: Network; kept: Record<string, Kept> } {
  const ids = tracer.members.flatMap(
    (member) => removed[member.node.inputs[1]]?.flatMap((channel) => member.ids[channel] ?? []) ?? [],
  );
  const { kept, ...wiring } = cut(wiringOf(network), tracer, {
    units: new Set(ids.map((id) => tracer.unitOf(id))),
    kernels,
  });
  const lineage = { ...network.lineage };
  for (const [name, { axis, indices }] of Object.entries(kept))
    lineage[name] = { axis, indices: indices.map((index) => network.lineage?.[name]?.indices[index] ?? index) };
  return { model: rewired({ ...network, lineage }, wiring), kept };
}

/** Every layer from the first cut on is refitted, or else given back its mean and spread; and so is every batch norm. */
export async function realize(
  context: ModeContext,
  network: Network,
  space: Space,
  trimming: Trimming,
  examples: Examples,
  refits: boolean,
): Promise<Network> {
  const { backend } = context;
  const { model, kept } = trimmed(network, trimming, space.tracer);
  const disturbed = new Set<string>();
  for (const { inputs, outputs, op } of model.graph.nodes) {
    const readsLess =
      /^(Conv|Gemm|MatMul|Layer|RMS)/.test(op) && (Object.hasOwn(kept, inputs[0]) || trimming.kernels[inputs[1]]);
    if (readsLess || inputs.some((name) => disturbed.has(name))) for (const name of outputs) disturbed.add(name);
  }
  return walkLayers(context, {
    title: refits ? "Refitting" : "Recalibrating",
    student: model,
    teacher: network,
    kept,
    examples,
    settings: null,
    async visit(stop) {
      const { node, layer, part } = stop;
      if (!disturbed.has(node.outputs[0])) return undefined;
      if (!layer) return isBatchNorm(node, part.weights) ? recalibrateNorm(backend, stop) : undefined;
      return refits && isFittable(layer)
        ? refitLayer(backend, layer, stop)
        : recalibrateLayer(backend, layer, stop, true);
    },
  });
}
