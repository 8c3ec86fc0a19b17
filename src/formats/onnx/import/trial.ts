/** Shapes are found by running the graph once, which works for every operator that the engine has. */
import type { Backend } from "../../../backends/backend.js";
import { messageOf } from "../../../core/errors.js";
import type { ValueType } from "../../../graph/graph.js";
import type { Network, Wiring } from "../../../model/network.js";
import { readFloats } from "../../../model/weight.js";
import { byteLength, fromBytes, type Shape, type Tensor } from "../../../tensor/tensor.js";

/** The shape of one sample of each input, where data settles what the model leaves free. */
export type SampleShapes = ReadonlyMap<string, Shape>;

/** Stands in for a free size when there is no data. */
export const FREE_SIZE = 64;

/** Two, so that a batch is never taken for an axis that broadcasts. */
const TRIAL_BATCH = 2;

/** Their results may be sequences or maps, which the engine cannot hand over. */
const NOT_TENSORS = /Sequence|Optional|ZipMap|DictVectorizer|^(Loop|If|Identity)$/;

/** The batch size that the inputs insist on, if they do. */
export function fixedBatchOf(inputs: Network["inputs"]): number | undefined {
  const sizes = [...inputs.values()].flatMap(({ shape }) => shape?.slice(0, 1) ?? []);
  return sizes.every((size) => typeof size === "number") ? Number(sizes[0] ?? 1) : undefined;
}

export function filledShape({ shape = [] }: ValueType, batch: number, sample?: Shape): Shape {
  if (sample) return [typeof shape[0] === "number" ? shape[0] : batch, ...sample];
  return shape.map((size, axis) => (typeof size === "number" ? size : axis === 0 ? batch : FREE_SIZE));
}

export async function runTrial(
  backend: Backend,
  { graph, weights }: Wiring,
  inputs: Network["inputs"],
  samples?: SampleShapes,
): Promise<Pick<Network, "graph" | "trial" | "obstacle">> {
  const fixed = fixedBatchOf(inputs);
  const trial = { batch: fixed ?? TRIAL_BATCH, fixed: fixed !== undefined, floats: new Set<string>() };
  const feeds: Record<string, Tensor> = {};
  for (const [name, type] of inputs) {
    const { dtype } = type;
    if (!dtype) return { graph, trial, obstacle: `its input ${name} is not a tensor of numbers that mtcli can make` };
    const shape = filledShape(type, trial.batch, samples?.get(name));
    feeds[name] = fromBytes(dtype, shape, new Uint8Array(byteLength({ dtype, shape })));
  }
  for (const [name, weight] of Object.entries(weights)) feeds[name] = await readFloats(weight);
  const hasOthers = graph.nodes.some(({ op }) => /Sequence|Optional/.test(op));
  const inner = graph.nodes.flatMap(({ op, outputs }) =>
    NOT_TENSORS.test(op) && (hasOthers || op.includes(".")) ? [] : outputs,
  );
  const outputs = new Map(inner.filter(Boolean).map((name) => [name, {}]));
  try {
    const values = Object.entries({ ...feeds, ...(await backend.run({ ...graph, outputs }, feeds)) });
    for (const [name, { dtype }] of values) if (dtype === "float32" && outputs.has(name)) trial.floats.add(name);
    const odd = [...graph.outputs].find(([, { dtype }]) => !dtype)?.[0];
    return {
      graph: { ...graph, shapes: new Map(values.map(([name, { shape }]) => [name, shape])) },
      trial,
      obstacle: odd && `its output ${odd} is not a tensor of numbers that mtcli can compare`,
    };
  } catch (error) {
    const given = [...inputs.keys()].map((name) => `${name} [${feeds[name].shape}]`).join(", ");
    return {
      graph,
      trial,
      obstacle: `a trial run on ${given} failed (${messageOf(error).trim().replace(/\s+/g, " ")})`,
    };
  }
}
