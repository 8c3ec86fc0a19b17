import { openBackend } from "../../backends/device.js";
import type { Monitor } from "../../core/monitor.js";
import { readNetwork } from "../../formats/onnx/import/network.js";
import type { ValueType } from "../../graph/graph.js";
import { weightsOf } from "../../model/model.js";
import type { Network } from "../../model/network.js";
import { totalMacs } from "../../model/network-layers.js";
import { networkLayers } from "../../report/network.js";
import type { Inspection } from "../../report/types.js";
import { byteLength, type DType, elementCount, type Shape } from "../../tensor/tensor.js";

/** The weights, and those constants that are more than a few settings: quantized weights are among them. */
function storedTensors(network: Network): { dtype: DType; shape: Shape }[] {
  const constants = [...network.graph.constants.values()].filter(({ shape }) => elementCount(shape) > 8);
  return [...[...weightsOf(network).values()].map(({ shape }) => ({ dtype: "float32" as const, shape })), ...constants];
}

/** The keys that only a language model has are 0 or empty. */
export async function inspectNetwork(path: string, file: string, monitor: Monitor): Promise<Inspection> {
  const backend = await openBackend("auto", monitor);
  const network = await readNetwork(file, backend).finally(() => backend.close());
  const [tensors, encodings] = [storedTensors(network), {} as Inspection["encodings"]];
  for (const { dtype, shape } of tensors) encodings[dtype] = (encodings[dtype] ?? 0) + elementCount(shape);
  const described = (values: ReadonlyMap<string, ValueType>): string[] =>
    [...values].map(([name, { dtype, shape }]) => `${name}: ${dtype ?? "other"} [${shape?.join(", ") ?? "?"}]`);
  return {
    path,
    format: "onnx",
    family: network.origin.family,
    parameters: Object.values(encodings).reduce((sum, count) => sum + count, 0),
    weight_bytes: tensors.reduce((sum, tensor) => sum + byteLength(tensor), 0),
    encodings,
    layers: network.blocks.length,
    hidden_size: 0,
    vocab_size: 0,
    context_length: 0,
    tied_embeddings: false,
    attention: [],
    ffn: [],
    kv_cache_bytes_per_token: 0,
    history: network.history.map(({ mode, config }) => ({ mode, config })),
    unsupported: network.obstacle ? `It can only be converted, as ${network.obstacle}.` : null,
    network: {
      inputs: described(network.inputs),
      outputs: described(network.graph.outputs),
      macs: totalMacs(network),
      layers: [...networkLayers(network).values()],
    },
  };
}
