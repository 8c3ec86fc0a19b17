/** From a protobuf graph to mtcli's, with the constants folded and the weights told from the other constants. */
import { create } from "@bufbuild/protobuf";
import {
  AttributeProto_AttributeType as AttributeType,
  type GraphProto,
  type NodeProto,
  NodeProtoSchema,
  type ValueInfoProto,
} from "onnx-buf";
import type { Backend } from "../../../backends/backend.js";
import { type Graph, type Node, type ValueType, valuesRead } from "../../../graph/graph.js";
import { attributeOf, ONNX_TYPES } from "../../../graph/proto.js";
import { sliceGraph } from "../../../graph/slice.js";
import type { Wiring } from "../../../model/network.js";
import { PRODUCTS, readersOf } from "../../../model/network-layers.js";
import type { Weight } from "../../../model/weight.js";
import { firstNonFinite } from "../../../tensor/float-formats.js";
import {
  type DType,
  elementCount,
  type Floats,
  floats,
  int64s,
  rowsOf,
  type Shape,
  type Tensor,
} from "../../../tensor/tensor.js";
import { damaged, dtypeOf, subgraphsOf, type TensorReader } from "./file.js";

interface Constant {
  dtype?: DType;
  shape: Shape;
  read(): Promise<Tensor>;
}

const held = (tensor: Tensor): Constant => ({ dtype: tensor.dtype, shape: tensor.shape, read: async () => tensor });

/** With no `dtype` for what is not a tensor of a type that mtcli has. A size that is free has a name. */
function valueTypeOf({ type }: ValueInfoProto): ValueType {
  if (type?.value.case !== "tensorType") return {};
  const { elemType, shape } = type.value.value;
  const sizes = shape?.dim.map(({ value }) =>
    value.case === "dimValue" && value.value > 0n ? Number(value.value) : value.case === "dimParam" ? value.value : "?",
  );
  return { dtype: dtypeOf(elemType), shape: sizes };
}

function capturesOf(node: NodeProto): string[] {
  return subgraphsOf(node).flatMap((graph) => {
    const own = new Set(
      [...graph.input, ...graph.initializer].map(({ name }) => name).concat(graph.node.flatMap(({ output }) => output)),
    );
    const read = graph.node
      .flatMap((inner) => [...inner.input, ...capturesOf(inner)])
      .concat(graph.output.map(({ name }) => name));
    return read.filter((name) => name && !own.has(name));
  });
}

function nodeOf(proto: NodeProto): Node {
  const { domain, opType, name, input, output, attribute } = proto;
  const attributes = Object.fromEntries(attribute.map((own) => [own.name, attributeOf(own)]));
  const captures = subgraphsOf(proto).length > 0 ? [...new Set(capturesOf(proto))] : undefined;
  return { op: domain ? `${domain}.${opType}` : opType, name, inputs: input, outputs: output, attributes, captures };
}

/** Layers are looked for even in a graph that the engine refuses, so their form cannot be left to it to check. */
function checkLayer({ op, name, inputs, outputs, attributes }: Node, path: string): void {
  if (!PRODUCTS.includes(op)) return;
  if (inputs.length < 2 || outputs.length === 0) throw damaged(path, `the ${op} ${name} lacks an input or its output`);
  const wrong = ["group", "transA", "transB"].find((key) => typeof (attributes[key] ?? 0) !== "number");
  if (wrong) throw damaged(path, `the ${wrong} of the ${op} ${name} is no whole number`);
}

/** The format asks for this order, but not every exporter keeps it. */
function inOrder(nodes: readonly Node[], given: Iterable<string>, outputs: readonly string[], path: string): Node[] {
  const [known, ordered] = [new Set(given), [] as Node[]];
  for (let waiting = nodes; waiting.length > 0; ) {
    const left = waiting.filter((node) => {
      if (!valuesRead(node).every((name) => known.has(name))) return true;
      ordered.push(node);
      for (const name of node.outputs) known.add(name);
      return false;
    });
    if (left.length === waiting.length)
      throw damaged(path, `nothing gives the value ${valuesRead(left[0]).find((name) => !known.has(name))}`);
    waiting = left;
  }
  const missing = outputs.find((name) => !known.has(name));
  if (missing !== undefined) throw damaged(path, `nothing gives the output ${missing}`);
  return ordered;
}

async function constantOf({ attributes }: Node, tensors: TensorReader): Promise<Constant | undefined> {
  const [value] = Object.values(attributes);
  if (typeof value === "number") return held(int64s([], [value]));
  if (typeof value !== "object") return undefined;
  if ("float" in value) return held(floats([], Float32Array.of(value.float)));
  if ("floats" in value) return held(floats([value.floats.length], Float32Array.from(value.floats)));
  if (!("proto" in value)) return held(int64s([value.length], value));
  const { type, ints } = value.proto;
  if (type === AttributeType.INTS)
    return held({ dtype: "int64", shape: [ints.length], data: BigInt64Array.from(ints) });
  const read = value.proto.t && (await tensors.open(value.proto.t));
  return read && held(await read());
}

/** Folding these would change what the model does, or blow up weights that are stored small. */
const NEVER_FOLDED = /Random|Multinomial|Bernoulli|Dropout|QuantizeLinear|DequantizeLinear|Sequence|Optional|\./;
const MAX_NEW_VALUES = 1 << 16;

/** Undefined where the engine cannot, or the result would be much larger than what it is made from. */
async function fold(
  backend: Backend,
  node: Node,
  operands: [string, Constant][],
  opsets: Graph["opsets"],
): Promise<Constant[] | undefined> {
  if (node.op === "Identity") return [operands[0][1]];
  const feeds: Record<string, Tensor> = {};
  for (const [name, { read }] of operands) feeds[name] = await read();
  // Under fixed names, so that like nodes share one compiled graph.
  const [inputs, outputs] = [node.inputs.map((name, i) => name && `in${i}`), node.outputs.map((_, i) => `out${i}`)];
  const given = node.inputs.flatMap((name, i): [string, Tensor][] => (name ? [[inputs[i], feeds[name]]] : []));
  const graph: Graph = {
    inputs: new Map(given.map(([name, { dtype }]) => [name, { dtype }])),
    outputs: new Map(outputs.map((name) => [name, {}])),
    constants: new Map(),
    nodes: [{ ...node, name: "", inputs, outputs }],
    opsets,
  };
  const results = await backend.run(graph, Object.fromEntries(given)).catch(() => undefined);
  const tensors = results && outputs.map((name) => results[name]);
  const bytes = (all: Tensor[]): number => all.reduce((sum, { data }) => sum + data.byteLength, 0);
  const isPlain = ({ dtype }: Tensor): boolean => dtype in ONNX_TYPES && dtype !== "float16";
  return tensors?.every(isPlain) && bytes(tensors) <= bytes(Object.values(feeds)) + 4 * MAX_NEW_VALUES
    ? tensors.map(held)
    : undefined;
}

const LAYERS = /^(Conv|ConvTranspose|Gemm|MatMul|.*Normalization|PRelu|LSTM|GRU|RNN)$/;
const ARITHMETIC = /^(Add|Sub|Mul|Div|Sum|Gather|Concat)$/;

/** Other floats, such as a Resize's scales or a mask of −∞, say what the graph does and are never changed. */
async function isWeight(
  { dtype, shape, read }: Constant,
  readers: readonly Node[],
  products: ReadonlySet<string>,
): Promise<boolean> {
  if (dtype !== "float32" || readers.length === 0 || shape.length === 0 || elementCount(shape) === 0) return false;
  if (readers.some(({ op }) => LAYERS.test(op))) return true;
  const isBias = readers.some(({ op, inputs }) => op === "Add" && inputs.some((name) => products.has(name)));
  if (!readers.every(({ op }) => ARITHMETIC.test(op)) || (`${shape}` === "1" && !isBias)) return false;
  return firstNonFinite((await read()) as Floats) < 0;
}

function asWeight({ shape, read }: Constant): Weight {
  return {
    shape,
    encoding: { kind: "float", dtype: "float32" },
    read: async (rows) => rowsOf((await read()) as Floats, rows ?? [0, shape[0]]),
  };
}

export async function convertGraph(
  backend: Backend,
  proto: GraphProto,
  opsets: Graph["opsets"],
  tensors: TensorReader,
  path: string,
): Promise<Wiring> {
  const constants = new Map<string, Constant>();
  const carried = proto.sparseInitializer.map((sparseTensor) =>
    create(NodeProtoSchema, {
      opType: "Constant",
      output: [sparseTensor.values?.name ?? ""],
      attribute: [{ name: "sparse_value", type: AttributeType.SPARSE_TENSOR, sparseTensor }],
    }),
  );
  for (const t of proto.initializer) {
    const read = await tensors.open(t);
    if (read) constants.set(t.name, { dtype: dtypeOf(t.dataType), shape: t.dims.map(Number), read });
    else
      carried.push(
        create(NodeProtoSchema, {
          opType: "Constant",
          output: [t.name],
          attribute: [{ name: "value", type: AttributeType.TENSOR, t }],
        }),
      );
  }
  const all = [...carried, ...proto.node];
  for (const node of all) await tensors.embed(node);
  const stored = new Set([...constants.keys(), ...carried.map(({ output }) => output[0])]);
  const inputs = new Map(
    proto.input.filter(({ name }) => !stored.has(name)).map((value) => [value.name, valueTypeOf(value)]),
  );
  const outputs = new Map(proto.output.map((value) => [value.name, valueTypeOf(value)]));

  const nodes: Node[] = [];
  for (const node of inOrder(all.map(nodeOf), [...inputs.keys(), ...constants.keys()], [...outputs.keys()], path)) {
    checkLayer(node, path);
    const operands = valuesRead(node).map((name) => [name, constants.get(name)] as [string, Constant]);
    const foldable =
      operands.every(([, constant]) => constant) &&
      !node.captures &&
      !NEVER_FOLDED.test(node.op) &&
      !node.outputs.some((name) => outputs.has(name));
    const results =
      foldable &&
      (node.op === "Constant" ? [await constantOf(node, tensors)] : await fold(backend, node, operands, opsets));
    if (!results || results.includes(undefined)) nodes.push(node);
    else for (const [i, name] of node.outputs.entries()) if (name) constants.set(name, results[i] as Constant);
  }

  const live = sliceGraph({ inputs, outputs, constants: new Map(), nodes }, [], [...outputs.keys()]).nodes;
  const readers = readersOf({ graph: { inputs, outputs, constants: new Map(), nodes: live } });
  const products = new Set(live.flatMap(({ op, outputs: own }) => (LAYERS.test(op) ? own : [])));
  const [weights, plain] = [new Map<string, Weight>(), new Map<string, Tensor>()];
  for (const [name, constant] of constants) {
    const own = readers.get(name);
    if (!own) continue;
    if (own.every((node) => node !== undefined) && (await isWeight(constant, own, products)))
      weights.set(name, asWeight(constant));
    else plain.set(name, await constant.read());
  }
  for (const [name, { shape }] of weights) inputs.set(name, { dtype: "float32", shape });
  return { graph: { inputs, outputs, constants: plain, nodes: live, opsets }, weights: Object.fromEntries(weights) };
}
