/** How each kind of weight is trained: which tensors the optimizer moves, and how the weight follows from them. */
import type { GraphBuilder } from "../graph/builder.js";
import { isQuantized, readFloats, type Weight, weightLike, weightOf } from "../model/weight.js";
import { groupCount, type IntFormat, middleCode, packRows, storableScale, unpackRows } from "../tensor/quantized.js";
import { type Floats, floats, type Shape } from "../tensor/tensor.js";

export interface Parameter {
  readonly name: string;
  /** The peak learning rate when the user gives none. */
  readonly rate: number;
  /**
   * A user's learning rate and weight decay are meant for `values`, which are in a weight's own units. `codes` are
   * rounded before use, and `gains` are factors near 1.
   */
  readonly kind: "values" | "codes" | "gains";
}

export interface Learned {
  /** Declares its inputs, and returns the weight's value. */
  build(g: GraphBuilder): string;
  /** The starting value of each of those inputs, and which of them are trained. */
  start(): Promise<{ values: Record<string, Floats>; parameters: Parameter[] }>;
  /** The weight, as it is stored, that these values stand for. */
  finish(read: (name: string) => Promise<Floats>): Promise<Weight>;
}

function rootMeanSquare({ data }: Floats): number {
  let sum = 0;
  for (let i = 0; i < data.length; i++) sum += data[i] * data[i];
  return Math.sqrt(sum / data.length);
}

/** A depthwise kernel has but a few inputs, and would otherwise be moved by a good part of its size in each step. */
const FEWEST_INPUTS = 32;

/**
 * Adam moves every value by about its rate, whatever the gradient's size. So the rate follows the size of the values,
 * and for a matrix it falls with the number of inputs, whose steps add up in each output.
 */
function naturalRate(values: Floats): number {
  const size = Math.max(rootMeanSquare(values), 1e-3);
  const inputs = values.data.length / values.shape[0];
  return values.shape.length === 1 || inputs === 1 ? 0.003 * size : (3 * size) / Math.max(inputs, FEWEST_INPUTS);
}

export function frozenWeight(name: string, weight: Weight): Learned {
  return {
    build: (g) => g.input(name, { dtype: "float32", shape: weight.shape }),
    start: async () => ({ values: { [name]: await readFloats(weight) }, parameters: [] }),
    finish: async () => weight,
  };
}

function floatWeight(name: string, weight: Weight): Learned {
  return {
    ...frozenWeight(name, weight),
    async start() {
      const values = await readFloats(weight);
      return { values: { [name]: values }, parameters: [{ name, rate: naturalRate(values), kind: "values" }] };
    },
    finish: async (read) => weightLike(weight, (await read(name)).data),
  };
}

/**
 * Trained through the rounding. Each weight has a real-valued code, which the forward pass rounds and the gradient
 * passes straight through, and each group has a gain on its scale. The format stays as it is.
 */
function quantizedWeight(name: string, weight: Weight, format: IntFormat): Learned {
  const [rows, columns] = weight.shape;
  const groups = groupCount(format, columns);
  const [perWeight, perGroup]: Shape[] = [
    [rows * groups, columns / groups],
    [rows * groups, 1],
  ];
  const [codes, gains, scales, zeros] = ["codes", "gains", "scales", "zeros"].map((part) => `${name}/${part}`);
  const top = 2 ** format.bits - 1;
  return {
    build(g) {
      const input = (part: string, shape: Shape): string => g.input(part, { dtype: "float32", shape });
      const rounded = g.op("Min", [g.op("Max", [g.op("Round", [input(codes, perWeight)]), g.float(0)]), g.float(top)]);
      const scale = g.op("Mul", [input(scales, perGroup), input(gains, perGroup)]);
      return g.op("Reshape", [
        g.op("Mul", [g.op("Sub", [rounded, input(zeros, perGroup)]), scale]),
        g.int(weight.shape),
      ]);
    },

    async start() {
      const stored = await weight.read();
      if (!isQuantized(stored)) throw new TypeError("A weight's values do not have its encoding");
      const unpacked = unpackRows(stored.codes, stored.shape, format.bits);
      const zeroPoints = new Float32Array(
        stored.zeroPoints ?? new Uint8Array(rows * groups).fill(middleCode(format.bits)),
      );
      // A group of zeros has a scale only for the runtimes' sake. With 0 in its place, it stays zeros.
      const live = stored.scales.map((scale, group) => {
        const own = unpacked.subarray(group * perWeight[1], (group + 1) * perWeight[1]);
        return own.some((code) => code !== zeroPoints[group]) ? scale : 0;
      });
      const values = {
        [codes]: floats(perWeight, new Float32Array(unpacked)),
        [gains]: floats(perGroup, new Float32Array(rows * groups).fill(1)),
        [scales]: floats(perGroup, live),
        [zeros]: floats(perGroup, zeroPoints),
      };
      const parameters: Parameter[] = [
        { name: codes, rate: 0.04, kind: "codes" },
        { name: gains, rate: 0.03 / top, kind: "gains" },
      ];
      return { values, parameters };
    },

    async finish(read) {
      const [{ data: real }, { data: gain }, { data: scale }] = [
        await read(codes),
        await read(gains),
        await read(scales),
      ];
      const rounded = new Uint8Array(new Uint8ClampedArray(real).buffer).map((code) => Math.min(top, code));
      return weightOf({
        format,
        shape: weight.shape,
        codes: packRows(rounded, weight.shape, format.bits),
        scales: scale.map((value, group) => storableScale(format, value * gain[group]) || 1),
        zeroPoints: format.symmetric ? undefined : new Uint8Array((await read(zeros)).data),
      });
    },
  };
}

export function learnedWeight(name: string, weight: Weight): Learned {
  return weight.encoding.kind === "float" ? floatWeight(name, weight) : quantizedWeight(name, weight, weight.encoding);
}
