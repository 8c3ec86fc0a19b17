/**
 * Calibrating in int8, where the weights' own rounding is far coarser: the statistics, and the student's pass through
 * the layers that read a norm. The other layers' inputs have tails too long for that, and the teacher always runs in
 * float32. docs/benchmarks.md has what this costs and gains.
 */
import { floatsIn, type Values } from "../../backends/backend.js";
import { type Attributes, FLOAT, type Graph, type Node } from "../../graph/graph.js";
import { BYTE_LANES, BYTE_PEAK, toBytes } from "../../kernels/bytes.js";
import { BYTE_PRODUCT, SIGNED, ZERO_POINT } from "../../linalg/byte-products.js";
import type { Site, SubBlock } from "../../model/sub-block.js";
import type { Encoding } from "../../model/weight.js";
import { transpose } from "../../tensor/layout.js";
import { floats, int64s, type Tensor } from "../../tensor/tensor.js";

/** In a narrower model the products take little of the time. */
const LEAST_WIDTH = 512;

/** Whether this is an attention or an FFN whose layers all get integer weights of 4 bits or fewer, and nothing else. */
export function suitsBytes(part: SubBlock, encodingOf: (layer: string) => Encoding | undefined): boolean {
  const suits = (layer: string): boolean => {
    const encoding = encodingOf(layer);
    const coarse = encoding?.kind === "int" && encoding.bits <= 4 && !encoding.inputs && !encoding.cache;
    return coarse && part.weights[`${layer}.weight`].shape.every((size) => size % BYTE_LANES === 0);
  };
  const { kind, hiddenSize } = part.spec;
  const layers = part.sites.flatMap((site) => site.layers);
  return (kind === "attention" || kind === "ffn") && hiddenSize >= LEAST_WIDTH && layers.every(suits);
}

const CONSTANTS: Record<string, Tensor> = {
  "bytes/zero": ZERO_POINT,
  "bytes/zeros": { ...ZERO_POINT, shape: [1] },
  "bytes/last": int64s([1], [-1]),
  "bytes/step": floats([], Float32Array.of(1 / BYTE_PEAK)),
  "bytes/least": floats([], Float32Array.of(1e-30)),
};

function node(op: string, inputs: string[], output: string, attributes: Attributes = {}): Node {
  return { op, inputs, outputs: [output], attributes };
}

/** Balances the channels of `x`, and rounds each token on a scale of its own. */
function roundingNodes(x: string): Node[] {
  const own = (name: string): string => `${x}/${name}`;
  return [
    node("Mul", [x, own("balance")], own("balanced")),
    node("ReduceMax", [own("balanced"), "bytes/last"], own("high")),
    node("ReduceMin", [own("balanced"), "bytes/last"], own("low")),
    node("Neg", [own("low")], own("depth")),
    node("Max", [own("high"), own("depth"), "bytes/least"], own("peak")),
    node("Mul", [own("peak"), "bytes/step"], own("scales")),
    node("Reshape", [own("scales"), "bytes/last"], own("row scales")),
    node("Shape", [own("row scales")], own("tokens")),
    node("Expand", ["bytes/zeros", own("tokens")], own("zeros")),
    node("QuantizeLinear", [own("balanced"), own("row scales"), own("zeros")], own("codes"), { axis: 0 }),
  ];
}

/** The graph with the first site's products in int8, on the values of `byteWeights`. Values keep their names. */
export function withByteLayers({ graph, sites: [site] }: SubBlock): Graph {
  const inputs = new Map(graph.inputs);
  const nodes = graph.nodes.flatMap((product): Node[] => {
    const [x, weight, bias = ""] = product.inputs;
    if (product.op !== "Gemm" || !site.layers.some((layer) => weight === `${layer}.weight`)) return [product];
    const first = !inputs.has(`${x}/balance`);
    inputs.set(`${x}/balance`, FLOAT).set(`${weight}/codes`, SIGNED).set(`${weight}/scales`, FLOAT);
    const operands = [`${x}/codes`, `${weight}/codes`, `${x}/scales`, `${weight}/scales`, "bytes/zero"];
    const [y] = product.outputs;
    return [
      ...(first ? roundingNodes(x) : []),
      // The operator's own bias would be scaled with each token.
      node(BYTE_PRODUCT, operands, bias ? `${y}/unbiased` : y),
      ...(bias ? [node("Add", [`${y}/unbiased`, bias], y)] : []),
    ];
  });
  return { ...graph, inputs, nodes, constants: new Map([...graph.constants, ...Object.entries(CONSTANTS)]) };
}

/**
 * What `withByteLayers` reads for that site. As in SmoothQuant, the weights take over half of the inputs' spread.
 * @param energies of each input channel
 */
export function byteWeights(site: Site, weights: Values, energies: Float32Array): Values {
  const mean = energies.reduce((sum, energy) => sum + energy, 0) / energies.length;
  const spread = energies.map((energy) => (energy / mean + 1e-2) ** 0.25 || 1);
  const values: Record<string, Tensor> = {
    [`${site.input}/balance`]: floats(
      [spread.length],
      spread.map((factor) => 1 / factor),
    ),
  };
  for (const layer of site.layers) {
    const { codes, scales } = toBytes(transpose(floatsIn(weights, `${layer}.weight`)), spread);
    values[`${layer}.weight/codes`] = codes;
    values[`${layer}.weight/scales`] = floats([scales.length], scales);
  }
  return values;
}
