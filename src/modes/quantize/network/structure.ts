/** The changes to an imported graph that quantizing needs. They follow from shapes alone; values are read later. */
import type { Node } from "../../../graph/graph.js";
import type { Wiring } from "../../../model/network.js";
import {
  fromMatrix,
  type Layer,
  layersOf,
  onlyReader,
  placed,
  readersOf,
  toMatrix,
} from "../../../model/network-layers.js";
import { readFloats, type Weight } from "../../../model/weight.js";
import { elementCount, type Floats, floats, int64s, rowsOf, type Shape } from "../../../tensor/tensor.js";
import { isBatchNorm, normGains } from "../../network/repair.js";

function derived(shape: Shape, values: () => Promise<Floats>): Weight {
  return {
    shape,
    encoding: { kind: "float", dtype: "float32" },
    read: async (rows) => rowsOf(floats(shape, (await values()).data), rows ?? [0, shape[0]]),
  };
}

/** The same wiring with other nodes and weights, less the weights that no node reads. */
function rebuilt({ graph }: Wiring, nodes: Node[], all: Record<string, Weight>, constants = graph.constants): Wiring {
  const readers = readersOf({ graph: { ...graph, nodes } });
  const weights = Object.fromEntries(Object.entries(all).filter(([name]) => readers.has(name)));
  const inputs = new Map([...graph.inputs].filter(([name]) => !Object.hasOwn(all, name)));
  const shapes = new Map(graph.shapes);
  for (const [name, { shape }] of Object.entries(weights)) {
    inputs.set(name, { dtype: "float32", shape });
    shapes.set(name, shape);
  }
  return { graph: { ...graph, inputs, constants, shapes, nodes }, weights };
}

/** Each of these layers but a MatMul gets its bias as an input, with the Add and the batch norm after it folded in. */
export function withFusedBiases(wiring: Wiring, chosen: ReadonlySet<string>): Wiring {
  const [weights, readers] = [{ ...wiring.weights }, readersOf(wiring)];
  const replaced = new Map<Node | undefined, Node[]>();
  const read = (name: string): Promise<Floats> => readFloats(wiring.weights[name]);
  for (const layer of layersOf(wiring).filter(({ node, weight }) => chosen.has(weight) && node.op !== "MatMul")) {
    const { node, weight, shape, outputAxis, groups } = layer;
    const next = onlyReader(readers, layer.output);
    const norm = isBatchNorm(next, wiring.weights) && (groups === 1 || outputAxis === 0) ? next : undefined;
    const [bias, size] = [layer.bias ?? `${weight}/bias`, [shape[outputAxis] * (outputAxis === 1 ? groups : 1)]];
    const gains = async (own: Node): Promise<Float32Array> =>
      normGains(own, await read(own.inputs[1]), await read(own.inputs[4]));
    weights[bias] = derived(size, async () => {
      const own = layer.bias ? await read(layer.bias) : floats(size);
      if (!norm) return own;
      const [factors, { data: shifts }, { data: means }] = [
        await gains(norm),
        await read(norm.inputs[2]),
        await read(norm.inputs[3]),
      ];
      return floats(
        size,
        own.data.map((value, i) => (value - means[i]) * factors[i] + shifts[i]),
      );
    });
    if (norm) {
      weights[weight] = derived(shape, async () => {
        const [matrix, factors] = [toMatrix(layer, await read(weight)), await gains(norm)];
        return fromMatrix(
          layer,
          floats(
            matrix.shape,
            matrix.data.map((value, i) => value * factors[Math.floor(i / matrix.shape[1])]),
          ),
        );
      });
    }
    if (layer.output !== node.outputs[0]) replaced.set(onlyReader(readers, node.outputs[0]), []);
    replaced
      .set(norm, [])
      .set(node, [{ ...node, inputs: [layer.input, weight, bias], outputs: [norm?.outputs[0] ?? layer.output] }]);
  }
  return rebuilt(
    wiring,
    wiring.graph.nodes.flatMap((node) => replaced.get(node) ?? [node]),
    weights,
  );
}

export const matrixShape = ({ shape, outputAxis }: Layer): Shape => [
  shape[outputAxis],
  elementCount(shape) / shape[outputAxis],
];

/** Each of these layers holds its weight as a matrix `[out, in]`, which is the form that number formats have. */
export function withMatrices(wiring: Wiring, chosen: ReadonlySet<string>): Wiring {
  const [weights, constants, shapes] = [
    { ...wiring.weights },
    new Map(wiring.graph.constants),
    new Map(wiring.graph.shapes),
  ];
  const replaced = new Map<Node, Node[]>();
  for (const layer of layersOf(wiring).filter(({ weight }) => chosen.has(weight))) {
    const { node, weight, shape, outputAxis } = layer;
    weights[weight] = derived(matrixShape(layer), async () =>
      toMatrix(layer, await readFloats(wiring.weights[weight])),
    );
    const perm = [outputAxis, 1 - outputAxis, ...[...shape.keys()].slice(2)];
    const [sizes, unfolded] = [`${weight}/sizes`, outputAxis === 0 ? placed(weight) : `${weight}/unfolded`];
    constants.set(
      sizes,
      int64s(
        [shape.length],
        perm.map((axis) => shape[axis]),
      ),
    );
    shapes.set(placed(weight), shape);
    replaced.set(node, [
      { op: "Reshape", inputs: [weight, sizes], outputs: [unfolded], attributes: {} },
      ...(outputAxis === 0
        ? []
        : [{ op: "Transpose", inputs: [unfolded], outputs: [placed(weight)], attributes: { perm } }]),
      { ...node, inputs: node.inputs.with(1, placed(weight)) },
    ]);
  }
  return rebuilt(
    { ...wiring, graph: { ...wiring.graph, shapes } },
    wiring.graph.nodes.flatMap((node) => replaced.get(node) ?? [node]),
    weights,
    constants,
  );
}
