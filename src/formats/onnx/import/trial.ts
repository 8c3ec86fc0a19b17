/** Shapes are found by running the graph once, which works for every operator that the engine has. */
import type { Backend } from "../../../backends/backend.js";
import { messageOf } from "../../../core/errors.js";
import type { ValueType } from "../../../graph/graph.js";
import { isBatched, type Network, type Wiring } from "../../../model/network.js";
import { readFloats } from "../../../model/weight.js";
import { byteLength, fromBytes, type Shape, type Tensor } from "../../../tensor/tensor.js";

/** The shape of one sample of each input, where data settles what the model leaves free. */
export type SampleShapes = ReadonlyMap<string, Shape>;

/** Stands in for a free size when there is no data. */
const FREE_SIZE = 64;

const MAX_INPUT_BYTES = 2 ** 30;

/** Two, so that a batch is never taken for an axis that broadcasts. */
const TRIAL_BATCH = 2;

/** Their results may be sequences or maps, which the engine cannot hand over. */
const NOT_TENSORS = /Sequence|Optional|ZipMap|DictVectorizer|^(Loop|If|Identity)$/;

/** The batch size that the inputs insist on, if they do. */
function fixedBatchOf(inputs: Network["inputs"]): number | undefined {
  const [first = 1] = [...inputs.values()].map(({ shape }) => shape?.[0] ?? "?");
  return !isBatched(inputs) ? 1 : typeof first === "number" ? first : undefined;
}

/** With no `batch`, the sample is the whole tensor. */
function filledShape({ shape = [] }: ValueType, batch?: number, sample?: Shape): Shape {
  if (sample) return batch ? [batch, ...sample] : sample;
  const isBatch = (name: string, axis: number): boolean => axis === 0 || (!batch && /^(b|n)$|batch/i.test(name));
  return shape.map((size, axis) => (typeof size === "number" ? size : isBatch(size, axis) ? (batch ?? 1) : FREE_SIZE));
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
    const shape = filledShape(type, isBatched(inputs) ? trial.batch : undefined, samples?.get(name));
    if (byteLength({ dtype, shape }) > MAX_INPUT_BYTES)
      return { graph, trial, obstacle: `its input ${name} [${shape}] would take more than 1 GiB` };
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
    const integers = values.flatMap(([name, { dtype, data }]) =>
      dtype === "int64" && data.length === 1 ? [[name, Number(data[0])] as const] : [],
    );
    const odd = [...graph.outputs].find(([, { dtype }]) => !dtype)?.[0];
    return {
      graph: {
        ...graph,
        shapes: new Map(values.map(([name, { shape }]) => [name, shape])),
        integers: new Map(integers),
      },
      trial,
      obstacle: odd && `its output ${odd} is not a tensor of numbers that mtcli can compare`,
    };
  } catch (error) {
    const given = [...inputs.keys()].map((name) => `${name} [${feeds[name].shape}]`).join(", ");
    return {
      graph,
      trial,
      obstacle: `a trial run on ${given} failed (${messageOf(error).trim().replace(/\s+/g, " ")})${samples ? "; if that size is the cause, data.image_size sets another" : ""}`,
    };
  }
}
