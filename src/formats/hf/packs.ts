/** Tensors of a checkpoint that hold several of mtcli's weights. */
import { UnsupportedError } from "../../core/errors.js";
import type { Storage } from "../../model/families/family.js";
import type { SubBlock } from "../../model/sub-block.js";
import { expertModule } from "../../model/sub-blocks/moe.js";
import { floatDTypeOf, isQuantized, readFloats, readQuantized, type Stored, type Weight } from "../../model/weight.js";
import { narrow } from "../../tensor/float-formats.js";
import { type QuantizedTensor, quantizedRows, stackQuantized } from "../../tensor/quantized.js";
import { type FloatDType, floats, type RowRange, rowsOf, type Shape, stackRows } from "../../tensor/tensor.js";
import { isPlainMxfp4 } from "./mxfp4-experts.js";

export interface Pack {
  /** Names are within the block. */
  readonly name: string;
  readonly shape: Shape;
  readonly members: readonly string[];
  /** Gives the members, in order. */
  split(whole: Weight): Weight[];
  join(members: readonly Weight[]): Weight;
}

function stacked(pieces: readonly Stored[]): Stored {
  if (isQuantized(pieces[0])) return stackQuantized(pieces.filter(isQuantized));
  return stackRows<FloatDType>(pieces.flatMap((piece) => (isQuantized(piece) ? [] : [piece])));
}

/** The members' rows, one after the other. They must have one encoding. */
function fusedPack(name: string, members: readonly string[], shapes: readonly Shape[]): Pack {
  const starts = shapes.map((_, index) => shapes.slice(0, index).reduce((sum, [rows]) => sum + rows, 0));
  const shape = shapes[0].with(
    0,
    shapes.reduce((sum, [rows]) => sum + rows, 0),
  );
  return {
    name,
    shape,
    members,
    split: (whole) =>
      shapes.map((own, i) => ({
        shape: own,
        encoding: whole.encoding,
        read: ([start, end] = [0, own[0]]) => whole.read([starts[i] + start, starts[i] + end]),
      })),
    join: (weights) => ({
      shape,
      encoding: weights[0].encoding,
      async read([start, end] = [0, shape[0]]) {
        const pieces: Stored[] = [];
        for (const [i, weight] of weights.entries()) {
          const rows: RowRange = [Math.max(0, start - starts[i]), Math.min(weight.shape[0], end - starts[i])];
          if (rows[0] < rows[1]) pieces.push(await weight.read(rows));
        }
        return stacked(pieces);
      },
    }),
  };
}

/** As mxfp4-experts.ts has it. */
function interleavedCodes(weights: readonly Weight[], experts: number): Weight {
  const [layers, [outputs, inputs]] = [weights.length / experts, weights[0].shape];
  const read = async ([start, end]: RowRange = [0, experts]): Promise<Stored> => {
    const rows: QuantizedTensor[] = [];
    for (let expert = start; expert < end; expert++) {
      const own = await Promise.all(
        weights.slice(expert * layers, (expert + 1) * layers).map((weight) => readQuantized(weight)),
      );
      for (let row = 0; row < outputs; row++) for (const layer of own) rows.push(quantizedRows(layer, [row, row + 1]));
    }
    return stackQuantized(rows);
  };
  return { shape: [experts, layers * outputs, inputs], encoding: weights[0].encoding, read };
}

/**
 * `[experts, in, layers × out]` for weights, and `[experts, layers × out]` for biases. The layers' outputs alternate.
 * @param own the shape of one member
 */
function expertPack(name: string, members: readonly string[], experts: number, own: Shape): Pack {
  const [outputs, inputs = 1] = own;
  const layers = members.length / experts;
  const shape = [experts, ...own.slice(1), layers * outputs];
  const eachValue = (layer: number, visit: (inMember: number, inPack: number) => void): void => {
    for (let i = 0; i < inputs; i++)
      for (let o = 0; o < outputs; o++) visit(o * inputs + i, (i * outputs + o) * layers + layer);
  };
  return {
    name,
    shape,
    members,
    split: (whole) =>
      members.map((_, index) => ({
        shape: own,
        encoding: whole.encoding,
        async read(rows = [0, outputs]) {
          const expert = Math.floor(index / layers);
          if (whole.encoding.kind !== "float") {
            const slab = await readQuantized(whole, [expert, expert + 1]);
            const places = Array.from(
              { length: rows[1] - rows[0] },
              (_, i) => (rows[0] + i) * layers + (index % layers),
            );
            return stackQuantized(places.map((row) => quantizedRows(slab, [row, row + 1])));
          }
          const [{ data }, member] = [await readFloats(whole, [expert, expert + 1]), floats(own)];
          eachValue(index % layers, (to, from) => {
            member.data[to] = data[from];
          });
          return narrow(rowsOf(member, rows), floatDTypeOf(whole));
        },
      })),
    join(weights) {
      if (weights.every(({ encoding }) => isPlainMxfp4(encoding))) return interleavedCodes(weights, experts);
      if (weights.some(({ encoding }) => encoding.kind !== "float")) {
        throw new UnsupportedError(
          "The hf export cannot hold gpt-oss's experts in this format: they share one tensor, in floats or in mxfp4. " +
            "Use quantize.scheme=mxfp4a16 with quantize.ignore=[lm_head,self_attn], or add experts to quantize.ignore.",
        );
      }
      const read = async ([start, end]: RowRange = [0, experts]): Promise<Stored> => {
        const result = floats(shape.with(0, end - start));
        for (const [index, weight] of weights.slice(start * layers, end * layers).entries()) {
          const [{ data }, expert] = [await readFloats(weight), Math.floor(index / layers)];
          const slab = rowsOf(result, [expert, expert + 1]).data;
          eachValue(index % layers, (from, to) => {
            slab[to] = data[from];
          });
        }
        return narrow(result, floatDTypeOf(weights[0]));
      };
      return { shape, encoding: weights[0].encoding, read };
    },
  };
}

const STACKED = { gate_up_proj: ["gate_proj", "up_proj"], down_proj: ["down_proj"] };

export function packsOf({ fused = {}, stackedExperts }: Storage, { spec, weights }: SubBlock): Pack[] {
  const packs = Object.entries(fused).flatMap(([name, layers]) => {
    const members = layers.map((layer) => `${layer}.weight`);
    const shapes = members.map((member) => weights[member]?.shape);
    return shapes[0] ? [fusedPack(`${name}.weight`, members, shapes)] : [];
  });
  if (!stackedExperts || spec.kind !== "moe") return packs;
  const modules = Array.from({ length: spec.experts }, (_, index) => expertModule(index));
  for (const [name, layers] of Object.entries(STACKED)) {
    for (const [tensor, suffix] of Object.entries({ weight: "", bias: "_bias" })) {
      const members = modules.flatMap((module) => layers.map((layer) => `${module}.${layer}.${tensor}`));
      packs.push(expertPack(`mlp.experts.${name}${suffix}`, members, spec.experts, weights[members[0]].shape));
    }
  }
  return packs;
}
