/** Replaces each call of a model's own functions by the function's nodes. */
import { clone } from "@bufbuild/protobuf";
import { type FunctionProto, type GraphProto, type ModelProto, type NodeProto, NodeProtoSchema } from "onnx-buf";
import { damaged, subgraphsOf } from "./file.js";

/** Functions may not call themselves, and real ones nest a few deep. */
const MAX_DEPTH = 64;
const MAX_NODES = 1e6;

function instantiate(call: NodeProto, callee: FunctionProto, prefix: string): NodeProto[] {
  const bound = new Map([
    ["", ""],
    ...callee.input.map((name, i) => [name, call.input[i] ?? ""] as const),
    ...callee.output.map((name, i) => [name, call.output[i] || prefix + name] as const),
  ]);
  const rename = (name: string): string => bound.get(name) ?? prefix + name;
  const adapt = (node: NodeProto): NodeProto => {
    Object.assign(node, {
      name: node.name && prefix + node.name,
      input: node.input.map(rename),
      output: node.output.map(rename),
    });
    for (const graph of subgraphsOf(node)) {
      for (const value of [...graph.input, ...graph.output, ...graph.initializer, ...graph.valueInfo])
        value.name = rename(value.name);
      for (const inner of graph.node) adapt(inner);
    }
    node.attribute = node.attribute.flatMap((attribute) => {
      if (!attribute.refAttrName) return [attribute];
      const given = [...call.attribute, ...callee.attributeProto].find(({ name }) => name === attribute.refAttrName);
      return given ? [{ ...given, name: attribute.name }] : [];
    });
    return node;
  };
  return callee.node.map((node) => adapt(clone(NodeProtoSchema, node)));
}

export function inlineFunctions(model: ModelProto, path: string): void {
  const functions = new Map(model.functions.map((own) => [`${own.domain} ${own.name} ${own.overload}`, own]));
  let [calls, made] = [0, 0];
  const expand = (nodes: readonly NodeProto[], depth: number): NodeProto[] =>
    nodes.flatMap((node) => {
      if (depth > MAX_DEPTH || made > MAX_NODES) throw damaged(path, "its functions call each other without end");
      const callee = functions.get(`${node.domain} ${node.opType} ${node.overload}`);
      made += callee ? callee.node.length + 1 : 0;
      if (callee) return expand(instantiate(node, callee, `${node.name || callee.name}/${calls++}/`), depth + 1);
      for (const graph of subgraphsOf(node)) graph.node = expand(graph.node, depth);
      return [node];
    });
  const graph = model.graph as GraphProto;
  graph.node = expand(graph.node, 0);
  for (const used of model.functions.flatMap(({ opsetImport }) => opsetImport)) {
    if (!model.opsetImport.some(({ domain }) => domain === used.domain)) model.opsetImport.push(used);
  }
  model.functions = [];
}
