import { type Network, wiringOf } from "../model/network.js";
import { layersOf, macsOf, totalMacs } from "../model/network-layers.js";
import { describeEncoding } from "../model/weight.js";
import type { NetworkChanges, NetworkLayer } from "./types.js";

/** By the layer's weight. */
export function networkLayers(network: Network): Map<string, NetworkLayer> {
  const wiring = wiringOf(network);
  const entries = layersOf(wiring).map(({ name, node, weight, shape, outputAxis, groups }): [string, NetworkLayer] => {
    const [outputs, inputs] = [outputAxis, 1 - outputAxis].map((axis) => shape[axis] * (axis === 1 ? groups : 1));
    const format = describeEncoding(wiring.weights[weight].encoding);
    return [
      weight,
      {
        name,
        op: node.op,
        inputs,
        outputs,
        kernel: shape.slice(2),
        format,
        macs: macsOf(network, node) / network.trial.batch,
      },
    ];
  });
  return new Map(entries);
}

export function networkChanges(before: Network, after: Network): NetworkChanges {
  const [old, current] = [before, after].map(networkLayers);
  return {
    macs: { before: totalMacs(before), after: totalMacs(after) },
    layers: [...current].map(([weight, layer]) => ({ before: old.get(weight) ?? layer, after: layer })),
  };
}
