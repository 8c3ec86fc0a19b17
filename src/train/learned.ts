/** How each kind of weight is trained: which tensors the optimizer moves, and how the weight follows from them. */
import type { GraphBuilder } from "../graph/builder.js";
import { ONNX_TYPES } from "../graph/proto.js";
import { isRoundingScale } from "../model/roundings.js";
import { readFloats, readQuantized, type Weight, weightLike, weightOf } from "../model/weight.js";
import { codecOf } from "../tensor/codecs/index.js";
import {
  type Format,
  groupCount,
  holdsZero,
  levelsOf,
  levelTable,
  type QuantizedTensor,
  topCode,
  unpackRows,
  usualZeroPoint,
  withCodes,
} from "../tensor/quantized.js";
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

function floatWeight(name: string, weight: Weight, keepsZeros: boolean): Learned {
  const mask = `${name}/mask`;
  const input = (g: GraphBuilder, part: string): string => g.input(part, { dtype: "float32", shape: weight.shape });
  return {
    // A masked value gets no gradient, and decay leaves a zero as it is.
    build: (g) => (keepsZeros ? g.op("Mul", [input(g, name), input(g, mask)]) : input(g, name)),
    async start() {
      const own = await readFloats(weight);
      const values = { [name]: own };
      if (keepsZeros)
        values[mask] = floats(
          own.shape,
          own.data.map((value) => (value === 0 ? 0 : 1)),
        );
      return { values, parameters: [{ name, rate: naturalRate(own), kind: "values" }] };
    },
    finish: async (read) => weightLike(weight, (await read(name)).data),
  };
}

/** 1 for each weight that is not at its zero point, and 0 for the others. */
function nonZeros({ format, scales, zeroPoints }: QuantizedTensor, codes: Uint8Array): Float32Array {
  const [levels, usual, size] = [levelTable(format), usualZeroPoint(format), codes.length / scales.length];
  const result = new Float32Array(codes.length);
  for (let group = 0; group < scales.length; group++) {
    const zero = zeroPoints?.[group] ?? usual;
    for (let i = group * size, end = i + size; i < end; i++) if (levels[codes[i]] !== zero) result[i] = 1;
  }
  return result;
}

/**
 * Trained through the rounding. Each weight has a real-valued code, which the forward pass rounds and the gradient
 * passes straight through. Where any scale can be stored, each group has a gain on its own. The format stays as it is.
 */
function quantizedWeight(name: string, weight: Weight, format: Format, keepsZeros: boolean): Learned {
  const [rows, columns] = weight.shape;
  const groups = groupCount(format, columns);
  const [perWeight, perGroup]: Shape[] = [
    [rows * groups, columns / groups],
    [rows * groups, 1],
  ];
  const [codes, gains, scales, zeros, offsets, mask] = ["codes", "gains", "scales", "zeros", "offsets", "mask"].map(
    (part) => `${name}/${part}`,
  );
  const [top, levels, { nearestScale, hasOffsets }] = [topCode(format), levelsOf(format), codecOf(format)];
  return {
    build(g) {
      const input = (part: string, shape: Shape): string => g.input(part, { dtype: "float32", shape });
      let level = g.op("Min", [g.op("Max", [g.op("Round", [input(codes, perWeight)]), g.float(0)]), g.float(top)]);
      if (levels) {
        // The slope is taken as 1 between any two levels: Adam's steps do not depend on it.
        const gaps = g.float(Array.from(levels.values, (value, code) => value - code));
        const indices = g.op("Cast", [g.op("Reshape", [level, g.int([-1])])], { to: ONNX_TYPES.int32 });
        level = g.op("Add", [
          level,
          g.op("Reshape", [g.op("GatherElements", [gaps, indices], { axis: 0 }), g.int(perWeight)]),
        ]);
      }
      let scale = input(scales, perGroup);
      if (nearestScale) scale = g.op("Mul", [scale, input(gains, perGroup)]);
      let value = g.op("Mul", [g.op("Sub", [level, input(zeros, perGroup)]), scale]);
      if (hasOffsets?.(format)) value = g.op("Add", [value, input(offsets, perGroup)]);
      if (keepsZeros) value = g.op("Mul", [value, input(mask, perWeight)]);
      return g.op("Reshape", [value, g.int(weight.shape)]);
    },

    async start() {
      const stored = await readQuantized(weight);
      const unpacked = unpackRows(stored.codes, stored.shape, format.bits);
      const used = nonZeros(stored, unpacked);
      // A group of zeros has a scale only for the runtimes' sake. With 0 in its place, it stays zeros.
      const live = stored.scales.map((scale, group) =>
        used.subarray(group * perWeight[1], (group + 1) * perWeight[1]).includes(1) ? scale : 0,
      );
      const zeroPoints = stored.zeroPoints ?? new Uint8Array(rows * groups).fill(usualZeroPoint(format));
      const values = {
        [codes]: floats(perWeight, new Float32Array(unpacked)),
        [scales]: floats(perGroup, live),
        [zeros]: floats(perGroup, new Float32Array(zeroPoints)),
      };
      if (stored.offsets) values[offsets] = floats(perGroup, stored.offsets);
      if (keepsZeros) values[mask] = floats(perWeight, used);
      const parameters: Parameter[] = [{ name: codes, rate: 0.04, kind: "codes" }];
      if (nearestScale) {
        values[gains] = floats(perGroup, new Float32Array(rows * groups).fill(1));
        parameters.push({ name: gains, rate: 0.03 / top, kind: "gains" });
      }
      return { values, parameters };
    },

    async finish(read) {
      const stored = await readQuantized(weight);
      const real = (await read(codes)).data;
      const rounded = new Uint8Array(new Uint8ClampedArray(real).buffer).map((code) => Math.min(top, code));
      if (!nearestScale) return weightOf(withCodes(stored, rounded));
      const { data: gain } = await read(gains);
      const moved = stored.scales.map((scale, group) => nearestScale(format, scale * gain[group]));
      return weightOf(withCodes({ ...stored, scales: moved }, rounded));
    },
  };
}

/** With `keepsZeros`, the zeros of a matrix stay zeros. */
export function learnedWeight(name: string, weight: Weight, keepsZeros = false): Learned {
  const { encoding, shape } = weight;
  if (isRoundingScale(name)) return frozenWeight(name, weight);
  if (encoding.kind === "float") return floatWeight(name, weight, keepsZeros && shape.length > 1);
  return quantizedWeight(name, weight, encoding, keepsZeros && holdsZero(encoding));
}
