import { join } from "node:path";
import { clone, toBinary } from "@bufbuild/protobuf";
import { type GraphProto, type ModelProto, ModelProtoSchema } from "onnx-buf";
import { constantInts } from "../../graph/graph.js";
import { toModelProto } from "../../graph/proto.js";
import type { Network } from "../../model/network.js";
import type { TensorSource } from "../../tensor/tensor.js";
import { counted, type Exporter, sizeOfTensors } from "../exporter.js";
import { writeHistory } from "../history.js";
import { downgrade } from "./downgrade.js";
import { writeOnnxFile } from "./file.js";
import { NETWORK_FILE } from "./folder.js";
import { subgraphsOf } from "./import/file.js";
import { buildNetworkGraph } from "./network-graph.js";

/** The oldest IR version for each operator set that a model may be moved up to. Before 4, weights had to be inputs. */
const IR_VERSIONS: readonly [opset: number, version: bigint][] = [
  [20, 9n],
  [16, 8n],
  [13, 7n],
  [0, 4n],
];

function namesRead(graph: GraphProto): string[] {
  return [
    ...graph.output.map(({ name }) => name),
    ...graph.node.flatMap((node) => [...node.input, ...subgraphsOf(node).flatMap(namesRead)]),
  ];
}

function assemble(network: Network): { model: ModelProto; initializers: [string, TensorSource][] } {
  const { graph, initializers } = buildNetworkGraph(network);
  const built = clone(ModelProtoSchema, toModelProto(graph));
  const model = clone(ModelProtoSchema, network.origin.envelope);
  const own = Object.assign(model.graph as GraphProto, { node: built.graph?.node });
  const version = Number(model.opsetImport[0].version);
  if (graph.opsets?.[""] !== version) downgrade(own, version, (name) => constantInts(network.graph, name));
  model.opsetImport.push(
    ...built.opsetImport.filter(({ domain }) => !model.opsetImport.some((known) => known.domain === domain)),
  );
  const [, least] = IR_VERSIONS.find(([opset]) => version >= opset) as [number, bigint];
  if (model.irVersion < least) model.irVersion = least;
  const read = new Set(namesRead(own));
  return { model, initializers: [...initializers].filter(([name]) => read.has(name)) };
}

export const networkExporter: Exporter<Network> = {
  plan(network) {
    const { model, initializers } = assemble(network);
    const { bytes, headerBytes } = sizeOfTensors(initializers);
    return { layout: "stock", bytes, headerBytes: headerBytes + toBinary(ModelProtoSchema, model).length, notes: [] };
  },

  async write(network, folder, advance) {
    const { model, initializers } = assemble(network);
    await writeOnnxFile(
      join(folder, NETWORK_FILE),
      model,
      new Map(initializers.map(([name, source]) => [name, counted(source, advance)])),
    );
    await writeHistory(folder, network.history);
  },
};
