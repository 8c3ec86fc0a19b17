/** Any .onnx file as a model. */
import { basename, dirname } from "node:path";
import { create } from "@bufbuild/protobuf";
import { type GraphProto, type ModelProto, OperatorSetIdProtoSchema } from "onnx-buf";
import type { Backend } from "../../../backends/backend.js";
import { OPSET } from "../../../graph/graph.js";
import { type Network, rewired } from "../../../model/network.js";
import { readHistory } from "../../history.js";
import { versionToWrite } from "../downgrade.js";
import { NETWORK_FILE } from "../folder.js";
import { convertGraph } from "./convert.js";
import { readModelProto, subgraphsOf, TensorReader } from "./file.js";
import { inlineFunctions } from "./functions.js";
import { runTrial, type SampleShapes } from "./trial.js";
import { NoUpgrade, upgrade } from "./upgrade.js";

/** "ai.onnx" is another name for the default domain. */
function renameDomain(graph: GraphProto): void {
  for (const node of graph.node) {
    if (node.domain === "ai.onnx") node.domain = "";
    for (const inner of subgraphsOf(node)) renameDomain(inner);
  }
}

async function readPlain(
  path: string,
): Promise<{ model: ModelProto; graph: GraphProto; standard: { version: bigint } }> {
  const model = await readModelProto(path);
  const graph = model.graph as GraphProto;
  inlineFunctions(model, path);
  renameDomain(graph);
  const isStandard = ({ domain }: { domain: string }): boolean => domain === "" || domain === "ai.onnx";
  const version = model.opsetImport.find(isStandard)?.version ?? 1n;
  const standard = create(OperatorSetIdProtoSchema, { domain: "", version });
  model.opsetImport = [standard, ...model.opsetImport.filter((own) => !isStandard(own))];
  return { model, graph, standard };
}

/** @param samplesFor gives the shapes of the data that the network will see, once its inputs are known */
export async function readNetwork(
  path: string,
  backend: Backend,
  samplesFor?: (inputs: Network["inputs"]) => Promise<SampleShapes | undefined>,
): Promise<Network> {
  let { model, graph, standard } = await readPlain(path);
  const version = Number(standard.version);
  let outdated: string | undefined;
  try {
    upgrade(graph, version);
    standard.version = BigInt(versionToWrite(graph, version));
  } catch (error) {
    if (!(error instanceof NoUpgrade)) throw error;
    outdated = `its ${error.message} of operator set ${version} has no present form`;
    ({ model, graph } = await readPlain(path));
  }
  const opsets = Object.fromEntries(model.opsetImport.map((own) => [own.domain, Number(own.version)]));
  if (!outdated) opsets[""] = Math.max(OPSET, version);

  const tensors = new TensorReader(path);
  const wiring = await convertGraph(backend, graph, opsets, tensors, path);
  const inputs = new Map([...wiring.graph.inputs].filter(([name]) => !Object.hasOwn(wiring.weights, name)));
  const measured = await runTrial(backend, wiring, inputs, await samplesFor?.(inputs));
  Object.assign(graph, {
    node: [],
    initializer: [],
    sparseInitializer: [],
    valueInfo: [],
    input: graph.input.filter(({ name }) => inputs.has(name)),
  });
  return rewired(
    {
      kind: "network",
      history: basename(path) === NETWORK_FILE ? await readHistory(dirname(path)) : [],
      inputs,
      origin: { family: "onnx", file: path, files: [...tensors.files], envelope: model },
      trial: measured.trial,
      obstacle: outdated ?? measured.obstacle,
    },
    { graph: measured.graph, weights: wiring.weights },
  );
}
