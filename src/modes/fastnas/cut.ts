/** Takes channels and kernel taps out of a graph. Weights are cut only when they are read. */
import { intsAttribute, type Node, valuesRead } from "../../graph/graph.js";
import { sliceGraph } from "../../graph/slice.js";
import type { Kept, Wiring } from "../../model/network.js";
import { type Layer, layersOf } from "../../model/network-layers.js";
import { readFloats, type Weight } from "../../model/weight.js";
import { takeAlong } from "../../tensor/layout.js";
import { type Floats, int64s, rowsOf, type Shape, type Tensor } from "../../tensor/tensor.js";
import type { Patch, Trace, Tracer } from "./tracer.js";

export interface Cuts {
  units: ReadonlySet<number>;
  /** The new size, by the name of the convolution's weight. */
  kernels: Readonly<Record<string, number>>;
}

/** How many taps each spatial axis loses at either end. */
export function margins({ shape }: Layer, size: number): number[] {
  return shape.slice(2).map((own) => Math.max(0, own - size) / 2);
}

const padsItself = ({ attributes }: Node): boolean => String(attributes.auto_pad).startsWith("SAME");

/** The pads that keep the output where it was. One that is negative says that it cannot be kept. */
function padsAfter(layer: Layer, size: number): number[] {
  const [{ node }, lost] = [layer, margins(layer, size)];
  if (padsItself(node)) return [];
  const dilations = intsAttribute(
    node,
    "dilations",
    lost.map(() => 1),
  );
  return [...lost, ...lost].map(
    (own, i) => (intsAttribute(node, "pads", [])[i] ?? 0) - own * dilations[i % lost.length],
  );
}

/** Whether the taps that a kernel of that size keeps can still read the places that they did. */
export function keepsCentre(layer: Layer, size: number): boolean {
  const [{ node }, lost] = [layer, margins(layer, size)];
  if (!lost.every(Number.isInteger)) return false;
  if (!padsItself(node)) return padsAfter(layer, size).every((pad) => pad >= 0);
  // A window that is shorter than the stride would need negative padding. SAME gives it none, and so moves it.
  const [strides, dilations] = ["strides", "dilations"].map((name) => intsAttribute(node, name, []));
  return lost.every((own, axis) => own === 0 || (size - 1) * (dilations[axis] ?? 1) + 1 >= (strides[axis] ?? 1));
}

const shapeAfter = (shape: Shape, kept: readonly Kept[]): Shape =>
  kept.reduce((own, { axis, indices }) => own.with(axis, indices.length), shape);
const valuesAfter = (tensor: Floats, kept: readonly Kept[]): Floats =>
  kept.reduce((own, { axis, indices }) => takeAlong(own, axis, indices), tensor);

function patched(
  node: Node,
  { attributes = node.attributes, ints = {}, entry }: Patch,
  constants: Map<string, Tensor>,
  length: (name: string) => number,
): Node[] {
  const inputs = [...node.inputs];
  const unused = (name: string): string => (constants.has(name) ? unused(`${name}_`) : name);
  const constant = (suffix: string, tensor: Tensor): string => {
    const name = unused(`${node.outputs[0]}/${suffix}`);
    constants.set(name, tensor);
    return name;
  };
  // The ends of a Slice are often the largest int64, which a number does not hold exactly.
  const bounded = (values: readonly number[]): Tensor =>
    int64s(
      [values.length],
      values.map((value) => Math.max(-(2 ** 62), Math.min(2 ** 62, value))),
    );
  for (const [input, values] of Object.entries(ints)) {
    const own = bounded(values);
    const narrow = constants.get(inputs[Number(input)])?.dtype === "int32";
    inputs[Number(input)] = constant(
      `input_${input}`,
      narrow ? { dtype: "int32", shape: own.shape, data: Int32Array.from(values) } : own,
    );
  }
  if (!entry) return [{ ...node, inputs, attributes }];
  const list = entry.input === undefined ? node.outputs[0] : inputs[entry.input];
  const mask = new Uint8Array(length(list)).with(entry.index, 1);
  const [where, size] = [
    constant("mask", { dtype: "bool", shape: [mask.length], data: mask }),
    constant("size", bounded([entry.size])),
  ];
  const pin = (from: string, to: string): Node => ({
    op: "Where",
    name: size,
    inputs: [where, size, from],
    outputs: [to],
    attributes: {},
  });
  const other = `${size}s`;
  return entry.input === undefined
    ? [{ ...node, outputs: [other] }, pin(other, list)]
    : [pin(list, other), { ...node, inputs: inputs.with(entry.input, other), attributes }];
}

/** Also gives, for each value that lost channels, those that it kept. `t` is of the graph of `wiring`. */
export function cut(wiring: Wiring, t: Tracer, { units, kernels }: Cuts): Wiring & { kept: Record<string, Kept> } {
  const { graph } = wiring;
  const stays = (id: number): boolean => !units.has(t.unitOf(id));
  const keptOf = ({ axis, ids }: Trace): Kept[] =>
    ids.every(stays) ? [] : [{ axis, indices: [...ids.keys()].filter((i) => stays(ids[i])) }];
  const kept = Object.fromEntries([...t.traces].flatMap(([name, trace]) => keptOf(trace).map((own) => [name, own])));
  const slices = new Map([...t.slices].map(([name, traces]) => [name, traces.flatMap(keptOf)]));

  const cropped = new Map<Node, Node["attributes"]>();
  for (const layer of layersOf(wiring).filter(({ weight }) => kernels[weight])) {
    const taps = margins(layer, kernels[layer.weight]).map((margin, i) => ({
      axis: i + 2,
      indices: [...new Array(layer.shape[i + 2] - 2 * margin).keys()].map((tap) => tap + margin),
    }));
    const pads = padsAfter(layer, kernels[layer.weight]);
    slices.set(layer.weight, [...(slices.get(layer.weight) ?? []), ...taps]);
    cropped.set(layer.node, {
      kernel_shape: taps.map(({ indices }) => indices.length),
      ...(pads.length > 0 && { pads }),
    });
  }

  const [inputs, constants, shapes] = [new Map(graph.inputs), new Map(graph.constants), new Map(graph.shapes)];
  const weights: Record<string, Weight> = { ...wiring.weights };
  for (const [name, own] of Object.entries(kept)) shapes.set(name, shapeAfter(t.shape(name), [own]));
  for (const [name, own] of slices) {
    if (own.length === 0) continue;
    const [shape, weight] = [shapeAfter(t.shape(name), own), wiring.weights[name]];
    shapes.set(name, shape);
    if (constants.has(name)) constants.set(name, valuesAfter(constants.get(name) as Floats, own));
    else {
      inputs.set(name, { dtype: "float32", shape });
      weights[name] = {
        ...weight,
        shape,
        read: async (rows) => rowsOf(valuesAfter(await readFloats(weight), own), rows ?? [0, shape[0]]),
      };
    }
  }
  const all = graph.nodes.flatMap((node) => {
    const touched = [...node.inputs, ...node.outputs].some((name) => Object.hasOwn(kept, name));
    const patch = (touched && t.patches.get(node)?.((ids) => ids.filter(stays).length)) || {};
    return patched(
      node,
      { ...patch, attributes: { ...(patch.attributes ?? node.attributes), ...cropped.get(node) } },
      constants,
      (name) => t.shape(name)[0],
    );
  });
  const { nodes } = sliceGraph({ ...graph, nodes: all }, [], [...graph.outputs.keys()]);
  const read = new Set([...graph.outputs.keys(), ...nodes.flatMap(valuesRead)]);
  return {
    graph: { ...graph, inputs, constants: new Map([...constants].filter(([name]) => read.has(name))), shapes, nodes },
    weights,
    kept,
  };
}
