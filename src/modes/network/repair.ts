/** Bringing one layer of an imported model back towards the original: by least squares, or by its mean and spread. */
import { type Backend, floatsIn } from "../../backends/backend.js";
import { floatAttribute, type Node, valuesRead } from "../../graph/graph.js";
import { sliceGraph } from "../../graph/slice.js";
import { factorDamped } from "../../linalg/damping.js";
import { shapeIn } from "../../model/network.js";
import { fromMatrix, type Layer, onlyReader, readersOf, toMatrix } from "../../model/network-layers.js";
import { type Weight, weightLike } from "../../model/weight.js";
import { transpose } from "../../tensor/layout.js";
import { elementCount, type Floats, floats, sameShape } from "../../tensor/tensor.js";
import { refit } from "../refit.js";
import { type Batched, channelMoments, gatherLayer, type LayerStatistics } from "./statistics.js";
import type { Stop } from "./walk.js";

/** A fit overfits in proportion to its unknowns per row. */
export function dampingFor({ hessian, rows }: Pick<LayerStatistics, "hessian" | "rows">): number {
  return Math.max(1e-4, Math.min(1, (0.1 * hessian.shape[0]) / rows));
}

/** A BatchNormalization with its four vectors among the weights. */
export function isBatchNorm(node: Node | undefined, weights: object): node is Node {
  return (
    node?.op === "BatchNormalization" &&
    node.outputs.length === 1 &&
    node.inputs.slice(1).every((name) => Object.hasOwn(weights, name))
  );
}

/** What a BatchNormalization multiplies each channel by. */
export function normGains(node: Node, scale: Floats, variance: Floats): Float32Array {
  return scale.data.map((value, i) => value / Math.sqrt(variance.data[i] + floatAttribute(node, "epsilon", 1e-5)));
}

/** A norm that all but mutes a channel would need huge weights to carry a correction. */
const SMALLEST_GAIN = 0.05;

/** Where the layer's result joins a shortcut, it also takes on the error that the shortcut has by then. */
export function targetOf(layer: Layer, { part, student, wanted }: Stop): Batched {
  const plain = wanted(layer.output);
  const { graph } = part;
  const readers = readersOf(part);
  const next = onlyReader(readers, layer.output);
  const norm = isBatchNorm(next, part.weights) && layer.channelAxis === 1 ? next : undefined;
  const own = norm?.outputs[0] ?? layer.output;
  const sum = onlyReader(readers, own);
  const shortcut = sum?.op === "Add" ? sum.inputs.find((name) => name !== own) : undefined;
  if (!shortcut || graph.constants.has(shortcut) || Object.hasOwn(part.weights, shortcut)) return plain;
  if (!sameShape(shapeIn(graph, shortcut) ?? [], shapeIn(graph, own) ?? [])) return plain;
  // Weights from here on are yet to change, and the last of two branches can make up for both.
  const later = new Set(graph.nodes.slice(graph.nodes.indexOf(layer.node)).flatMap(valuesRead));
  if (
    [...sliceGraph(graph, [], [shortcut]).inputs.keys()].some(
      (name) => Object.hasOwn(part.weights, name) && later.has(name),
    )
  )
    return plain;

  const gains =
    norm && normGains(norm, floatsIn(student.weights, norm.inputs[1]), floatsIn(student.weights, norm.inputs[4]));
  const least = SMALLEST_GAIN * Math.max(...(gains ?? [1]).map(Math.abs));
  const factors = gains?.map((gain) => (Math.abs(gain) > least ? 1 / gain : 0)) ?? [1];
  return async (batch) => {
    const { shape, data } = await plain(batch);
    const [theirs, ours] = [
      (await wanted(shortcut)(batch)).data,
      (await student.stream.value(batch, student, shortcut)).data,
    ];
    const [result, run] = [floats(shape), gains ? elementCount(shape.slice(2)) : data.length];
    for (let start = 0; start < data.length; start += run) {
      const factor = factors[(start / run) % factors.length];
      for (let i = start; i < start + run; i++) result.data[i] = data[i] + factor * (theirs[i] - ours[i]);
    }
    return result;
  };
}

/** For each row w of `matrix`: that entry of `from`, less w · `inputs`. */
export function lessProduct(from: Float32Array, { data }: Floats, inputs: Float32Array): Float32Array {
  return from.map((value, row) =>
    inputs.reduce((rest, input, i) => rest - input * data[row * inputs.length + i], value),
  );
}

export async function refitLayer(
  backend: Backend,
  layer: Layer,
  stop: Stop,
): Promise<Record<string, Weight> | undefined> {
  const { part, student } = stop;
  const statistics = await gatherLayer(backend, layer, student, targetOf(layer, stop));
  const { hessian, cross, inputMeans, outputMeans } = statistics;
  const damped = await factorDamped(backend, hessian, dampingFor(statistics));
  // Inputs that never vary say nothing.
  if (!damped || !cross || !outputMeans) return undefined;
  const before = transpose(toMatrix(layer, floatsIn(student.weights, layer.weight)));
  const fitted = transpose(await refit(backend, hessian, damped.factor, before, cross));
  return {
    [layer.weight]: weightLike(part.weights[layer.weight], fromMatrix(layer, fitted).data),
    ...(layer.bias && {
      [layer.bias]: weightLike(part.weights[layer.bias], lessProduct(outputMeans, fitted, inputMeans)),
    }),
  };
}

/** A channel that has all but died is not blown up again. */
const MAX_GAIN = 4;

/** For each channel of the student's value, the gain and the shift that give it the teacher's mean and spread. */
async function matching(
  backend: Backend,
  { student, wanted }: Stop,
  name: string,
  axis: number,
  scales: boolean,
): Promise<{ gains: number[]; shifts: number[] }> {
  const count = student.stream.batches.length;
  const own = await channelMoments(backend, count, (batch) => student.stream.value(batch, student, name, false), axis);
  const theirs = await channelMoments(backend, count, wanted(name), axis);
  const gains = own.deviations.map((deviation, i) =>
    scales && deviation > 0 ? Math.max(1 / MAX_GAIN, Math.min(MAX_GAIN, theirs.deviations[i] / deviation)) : 1,
  );
  return { gains, shifts: gains.map((gain, i) => theirs.means[i] - gain * own.means[i]) };
}

/** Moves the running statistics by as much as the input's have moved, so that a norm with the same input stays as it is. */
export async function recalibrateNorm(backend: Backend, stop: Stop): Promise<Record<string, Weight>> {
  const { node, part, student } = stop;
  const { gains, shifts } = await matching(backend, stop, node.inputs[0], 1, true);
  const changed = (input: number, change: (value: number, i: number) => number): [string, Weight] => {
    const name = node.inputs[input];
    return [name, weightLike(part.weights[name], floatsIn(student.weights, name).data.map(change))];
  };
  return Object.fromEntries([
    changed(3, (mean, i) => (mean - shifts[i]) / gains[i]),
    changed(4, (variance, i) => variance / gains[i] ** 2),
  ]);
}

/** The same for a layer with a bias, into which a norm may have been folded. Without `scales`, only the bias moves. */
export async function recalibrateLayer(
  backend: Backend,
  layer: Layer,
  stop: Stop,
  scales: boolean,
): Promise<Record<string, Weight> | undefined> {
  const { part, student } = stop;
  if (!layer.bias) return undefined;
  const scalable = scales && (layer.groups === 1 || layer.outputAxis === 0);
  await holdInput(layer, stop);
  const { gains, shifts } = await matching(backend, stop, layer.output, layer.channelAxis, scalable);
  const bias = floatsIn(student.weights, layer.bias).data.map((value, i) => gains[i] * value + shifts[i]);
  const changed = { [layer.bias]: weightLike(part.weights[layer.bias], bias) };
  if (!scalable) return changed;
  const { shape, data } = toMatrix(layer, floatsIn(student.weights, layer.weight));
  const scaled = floats(
    shape,
    data.map((value, i) => value * gains[Math.floor(i / shape[1])]),
  );
  return { ...changed, [layer.weight]: weightLike(part.weights[layer.weight], fromMatrix(layer, scaled).data) };
}

/** So that the layers before it are not run again for each later one. */
async function holdInput({ input }: Layer, { student }: Stop): Promise<void> {
  for (const batch of student.stream.batches.keys()) await student.stream.value(batch, student, input);
}
