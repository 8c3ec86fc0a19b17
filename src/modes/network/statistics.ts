/** The sums that a layer of an imported model is fitted from. A convolution's input is unfolded into its patches. */
import { type Backend, floatsIn, type Values } from "../../backends/backend.js";
import { buildGraph, type GraphBuilder } from "../../graph/builder.js";
import { channelsLast, patches, windowIndex, windowOf } from "../../graph/windows.js";
import { MomentSums, type Operands } from "../../linalg/moments.js";
import { shapeIn } from "../../model/network.js";
import type { Layer } from "../../model/network-layers.js";
import type { Loaded } from "../../runtime/flow.js";
import type { NetworkStream } from "../../runtime/network-stream.js";
import { submatrix } from "../../tensor/layout.js";
import { Random } from "../../tensor/random.js";
import { elementCount, type Floats, type Shape, type Tensor } from "../../tensor/tensor.js";
import type { SiteStatistics } from "../refit.js";

/** A network at one block. */
export interface NetworkSide extends Loaded {
  readonly stream: NetworkStream;
}

/** Gives a value for each batch. */
export type Batched = (batch: number) => Promise<Floats>;

/** For a layer with a bias, the sums are of X and Y less their means. */
export interface LayerStatistics extends SiteStatistics {
  rows: number;
  inputMeans: Float32Array;
  outputMeans?: Float32Array;
}

/** Past this many inputs, the Hessian would take more than it gives. */
const MAX_INPUTS = 1 << 13;

/** Neighbouring patches say much the same, so a convolution is fitted on a sample of them. */
const ROWS = { least: 1 << 15, perInput: 64 };

export const inputCount = ({ shape, outputAxis }: Layer): number => elementCount(shape) / shape[outputAxis];

export function isFittable(layer: Layer): boolean {
  return layer.groups === 1 && inputCount(layer) <= MAX_INPUTS;
}

const asRows = (g: GraphBuilder, x: string, axis: number): string => g.op("Flatten", [x], { axis });

/** X has a last column of ones, so that the same products give the means. */
function operandsOf(convolves: boolean, withOutputs: boolean): Operands {
  return (g) => {
    const indices = (name: string): string => g.input(name, { dtype: "int32" });
    const unfolded = (): string =>
      asRows(g, g.op("Transpose", [patches(g, g.input("x"), indices("taps"))], { perm: [0, 1, 3, 2] }), 2);
    const x = g.op("Pad", [convolves ? unfolded() : asRows(g, g.input("x"), -1), g.int([0, 0, 0, 1]), g.float(1)]);
    if (!withOutputs) return { x };
    const y = g.input("y");
    return {
      x,
      y: asRows(g, convolves ? g.op("Gather", [channelsLast(g, y), indices("places")], { axis: 1 }) : y, -1),
    };
  };
}

/** Draws some places of a convolution's output, with the places of its input that their taps read. */
function placeSampler(layer: Layer, { graph, stream }: NetworkSide): () => Values {
  const [input, output] = [layer.input, layer.node.outputs[0]].map((name) => (shapeIn(graph, name) as Shape).slice(2));
  const {
    shape: [places, taps],
    data,
  } = windowIndex(windowOf(layer.node, input, output, layer.shape.slice(2)), layer.node.op !== "Conv");
  const samples = stream.batches.reduce((sum, { indices }) => sum + indices.length, 0);
  const count = Math.min(places, Math.ceil(Math.max(ROWS.least, ROWS.perInput * inputCount(layer)) / samples));
  const order = new Random(0, layer.name).shuffled([...new Array(places).keys()]);
  let next = 0;
  return () => {
    const chosen = Int32Array.from({ length: count }, () => order[next++ % places]).sort();
    const read = Int32Array.from(
      { length: count * taps },
      (_, i) => data[chosen[Math.floor(i / taps)] * taps + (i % taps)],
    );
    const tensor = (shape: Shape, values: Int32Array): Tensor => ({ dtype: "int32", shape, data: values });
    return { places: tensor([count], chosen), taps: tensor([count, taps], read) };
  };
}

/** In place. */
function centre({ shape: [height, width], data }: Floats, left: Float32Array, right: Float32Array, rows: number): void {
  for (let i = 0; i < height; i++) for (let j = 0; j < width; j++) data[i * width + j] -= rows * left[i] * right[j];
}

/** @param wanted the output that the layer is to give, bias included */
export async function gatherLayer(
  backend: Backend,
  layer: Layer,
  side: NetworkSide,
  wanted?: Batched,
): Promise<LayerStatistics> {
  const [size, convolves] = [inputCount(layer), layer.channelAxis === 1];
  const sums = new MomentSums(backend, size + 1, operandsOf(convolves, wanted !== undefined));
  const draw = convolves ? placeSampler(layer, side) : undefined;
  for (const batch of side.stream.batches.keys()) {
    await sums.add({
      x: await side.stream.value(batch, side, layer.input),
      ...(wanted && { y: await wanted(batch) }),
      ...draw?.(),
    });
  }
  const [gram, products] = [sums.gram(), sums.cross()];
  const rows = gram.data[gram.data.length - 1];
  const meansOf = (matrix: Floats, width: number): Float32Array =>
    submatrix(matrix, [size, size + 1], [0, width]).data.map((sum) => sum / rows);
  const [hessian, inputMeans] = [submatrix(gram, [0, size], [0, size]), meansOf(gram, size)];
  const [cross, outputMeans] = products
    ? [submatrix(products, [0, size], [0, products.shape[1]]), meansOf(products, products.shape[1])]
    : [];
  if (layer.bias) centre(hessian, inputMeans, inputMeans, rows);
  if (layer.bias && cross && outputMeans) centre(cross, inputMeans, outputMeans, rows);
  return { hessian, cross, rows, inputMeans, outputMeans };
}

export interface ChannelMoments {
  means: number[];
  deviations: number[];
}

const CHANNEL_MOMENTS = buildGraph((g) => {
  const [x, axes] = [g.input("x"), g.input("axes", { dtype: "int64" })];
  const mean = g.op("ReduceMean", [x, axes]);
  const centred = g.op("Sub", [x, mean]);
  g.output("mean", mean);
  g.output("variance", g.op("ReduceMean", [g.op("Mul", [centred, centred]), axes]));
});

export async function channelMoments(
  backend: Backend,
  batches: number,
  values: Batched,
  channelAxis: number,
): Promise<ChannelMoments> {
  const [means, squares]: number[][] = [[], []];
  let total = 0;
  for (let batch = 0; batch < batches; batch++) {
    const x = await values(batch);
    const others = [...x.shape.keys()].toSpliced(channelAxis, 1);
    const results = await backend.run(CHANNEL_MOMENTS, {
      x,
      axes: { dtype: "int64", shape: [others.length], data: BigInt64Array.from(others, BigInt) },
    });
    const [mean, variance] = ["mean", "variance"].map((name) => floatsIn(results, name).data);
    for (const [i, own] of mean.entries()) {
      means[i] = (means[i] ?? 0) + x.shape[0] * own;
      squares[i] = (squares[i] ?? 0) + x.shape[0] * (variance[i] + own * own);
    }
    total += x.shape[0];
  }
  return {
    means: means.map((sum) => sum / total),
    deviations: squares.map((sum, i) => Math.sqrt(Math.max(0, sum / total - (means[i] / total) ** 2))),
  };
}
