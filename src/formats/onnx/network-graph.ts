/** An imported model as runtimes read it: quantized layers become QDQ or MatMulNBits. */
import type { Graph, Node } from "../../graph/graph.js";
import { type Network, wiringOf } from "../../model/network.js";
import { fromMatrix, type Layer, layersOf, placed } from "../../model/network-layers.js";
import { derivedSource, floatSource, readFloats, type Weight } from "../../model/weight.js";
import { type IntFormat, middleCode, type QuantizedTensor, unpackRows } from "../../tensor/quantized.js";
import { bytesOf, floats, sourceOf, type TensorSource } from "../../tensor/tensor.js";
import { MATMUL_NBITS, toMatMulNBits } from "./matmul-nbits.js";

type Initializers = Map<string, TensorSource>;

const INT32_LIMIT = 2 ** 31 - 1;

/** Stores `name` as integers, with the node that gives it back in floats. */
function dequantizing(
  name: string,
  output: string,
  axis: number,
  codes: TensorSource,
  scales: TensorSource,
  into: Initializers,
): Node {
  const { dtype } = codes;
  const zeros = dtype === "int8" ? new Int8Array(scales.shape[0]) : new Int32Array(scales.shape[0]);
  const tensors = {
    quantized: codes,
    scale: scales,
    zero_point: {
      dtype,
      shape: scales.shape,
      bytes: sourceOf({ dtype: "uint8", shape: [], data: bytesOf({ data: zeros }) }).bytes,
    },
  };
  for (const [suffix, source] of Object.entries(tensors)) into.set(`${name}_${suffix}`, source);
  into.delete(name);
  return {
    op: "DequantizeLinear",
    name: `${name}_dequantize`,
    inputs: Object.keys(tensors).map((suffix) => `${name}_${suffix}`),
    outputs: [output],
    attributes: { axis },
  };
}

/** The bias is in int32, on the scale of the layer's sums, which lets a runtime do the whole layer in integers. */
function qdqLayer(
  layer: Layer,
  weights: Readonly<Record<string, Weight>>,
  inputScale: number,
  into: Initializers,
): Node[] {
  const { node, shape, outputAxis, bias } = layer;
  const weight = weights[layer.weight];
  const scalesTimes = (factor: number): TensorSource =>
    derivedSource(weight, { dtype: "float32", shape: [weight.shape[0]] }, ({ scales }) =>
      bytesOf({ data: scales.map((scale) => scale * factor) }),
    );
  const codes = derivedSource(weight, { dtype: "int8", shape }, (tensor) => {
    const signed = Float32Array.from(unpackRows(tensor.codes, tensor.shape, 8), (code) => code - middleCode(8));
    return bytesOf({ data: new Int8Array(fromMatrix(layer, floats(tensor.shape, signed)).data) });
  });
  const nodes = [dequantizing(layer.weight, placed(layer.weight), outputAxis, codes, scalesTimes(1), into)];
  if (bias && bias === node.inputs[2] && `${weights[bias].shape}` === `${weight.shape[0]}`) {
    const sums: TensorSource = {
      dtype: "int32",
      shape: weights[bias].shape,
      async *bytes() {
        const [{ scales }, { data }] = [(await weight.read()) as QuantizedTensor, await readFloats(weights[bias])];
        const steps = (value: number, i: number): number => Math.round(value / Math.fround(scales[i] * inputScale));
        yield bytesOf({
          data: Int32Array.from(data, (value, i) => Math.max(-INT32_LIMIT, Math.min(INT32_LIMIT, steps(value, i)))),
        });
      },
    };
    nodes.push(dequantizing(bias, bias, 0, sums, scalesTimes(inputScale), into));
  }
  return [...nodes, node];
}

function packedLayer({ node, weight: name }: Layer, weight: Weight, format: IntFormat, into: Initializers): Node[] {
  const { attributes, tensors } = toMatMulNBits(name, weight, format);
  for (const [suffix, source] of Object.entries(tensors)) into.set(name + suffix, source);
  into.delete(name);
  const [x, , bias] = node.inputs;
  const outputs = bias ? [`${node.outputs[0]}/product`] : node.outputs;
  const product = {
    ...node,
    op: MATMUL_NBITS,
    inputs: [x, ...Object.keys(tensors).map((suffix) => name + suffix)],
    outputs,
    attributes,
  };
  return bias ? [product, { op: "Add", inputs: [outputs[0], bias], outputs: node.outputs, attributes: {} }] : [product];
}

/** The graph has neither constants nor weights among its inputs: all are in `initializers`. */
export function buildNetworkGraph(network: Network): { graph: Graph; initializers: Initializers } {
  const wiring = wiringOf(network);
  const { graph, weights } = wiring;
  const initializers: Initializers = new Map([...graph.constants].map(([name, tensor]) => [name, sourceOf(tensor)]));
  for (const [name, weight] of Object.entries(weights)) initializers.set(name, floatSource(weight, "float32"));
  const producers = new Map(graph.nodes.map((node) => [node.outputs[0], node]));

  const replaced = new Map<Node | undefined, Node[]>();
  for (const layer of layersOf(wiring)) {
    const { encoding } = weights[layer.weight];
    if (encoding.kind !== "int") continue;
    for (let node = producers.get(placed(layer.weight)); node; node = producers.get(node.inputs[0]))
      replaced.set(node, []);
    const source = producers.get(layer.input);
    const scale = source?.op === "DequantizeLinear" ? graph.constants.get(source.inputs[1]) : undefined;
    replaced.set(
      layer.node,
      scale && encoding.bits === 8 && encoding.groupSize === null && encoding.symmetric
        ? qdqLayer(layer, weights, Number(scale.data[0]), initializers)
        : packedLayer(layer, weights[layer.weight], encoding, initializers),
    );
  }
  const nodes = graph.nodes.flatMap((node) => replaced.get(node) ?? [node]);
  return { graph: { ...graph, inputs: network.inputs, constants: new Map(), nodes }, initializers };
}
