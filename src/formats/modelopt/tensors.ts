/**
 * Model Optimizer's tensors, by how they differ from compressed-tensors': scales are float32 with no axes of size 1,
 * NVFP4's tensor scales are not reciprocals, and int4 weights are signed and packed in pairs of rows.
 */
import { CACHE_SCALE } from "../../model/roundings.js";
import { derivedSource, readFloats, type Weight } from "../../model/weight.js";
import { widen } from "../../tensor/float-formats.js";
import { type QuantizedTensor, unpackRows } from "../../tensor/quantized.js";
import {
  bytesOf,
  type FloatDType,
  floats,
  isFloatDType,
  type RowRange,
  type Shape,
  type Tensor,
  type TensorSource,
} from "../../tensor/tensor.js";
import { type Entry, layoutOf } from "../hf/layouts.js";
import { weightToTensors } from "../hf/weights.js";
import type { FileTensor } from "../safetensors.js";

function scalarSource(weight: Weight, convert: (value: number) => number = Number): TensorSource {
  return {
    dtype: "float32",
    shape: [],
    async *bytes() {
      yield bytesOf({ data: (await readFloats(weight)).data.map(convert) });
    },
  };
}

function packRowPairs({ codes, shape }: QuantizedTensor): Uint8Array {
  const [columns, unpacked] = [shape[1], unpackRows(codes, shape, 4)];
  const pairs = new Uint8Array(unpacked.length / 2);
  for (let first = 0; first < pairs.length; first += columns) {
    for (let i = 0; i < columns; i++)
      pairs[first + i] = (unpacked[2 * first + i] | (unpacked[2 * first + columns + i] << 4)) ^ 0x88;
  }
  return pairs;
}

export function modelOptTensors(name: string, weight: Weight): [string, TensorSource][] {
  const { encoding, shape } = weight;
  if (name.endsWith(".input_scale")) return [[name, scalarSource(weight)]];
  if (name.endsWith(".input_global_scale"))
    return [[name.replace(/global_scale$/, "scale"), scalarSource(weight, (value) => 1 / value)]];
  if (CACHE_SCALE.test(name)) return [[name.replace(CACHE_SCALE, ".$1_proj.$1_scale"), scalarSource(weight)]];
  if (encoding.kind === "float") return weightToTensors(name, weight);

  const theirs = layoutOf({ ...encoding, scaleDType: "float32" }, shape).tensors;
  const tensorScale: Entry = {
    dtype: "float32",
    shape: [],
    write: ({ tensorScale = 1 }) => bytesOf({ data: Float32Array.of(tensorScale) }),
  };
  let entries: Record<string, Entry>;
  if (encoding.kind === "nvfp4") entries = { "": theirs._packed, _scale: theirs._scale, _scale_2: tensorScale };
  else if (encoding.kind === "fp8")
    entries = {
      "": theirs[""],
      _scale: encoding.per === "tensor" ? tensorScale : { ...theirs._scale, shape: [shape[0]] },
    };
  else
    entries = { "": { dtype: "uint8", shape: [shape[0] / 2, shape[1]], write: packRowPairs }, _scale: theirs._scale };
  return Object.entries(entries).map(([suffix, { write, ...header }]) => [
    name + suffix,
    derivedSource(weight, header, write),
  ]);
}

/** Scales with this shape, and perhaps inverted. */
function reshaped(tensor: FileTensor, shape: Shape, invert = false): FileTensor {
  if (!isFloatDType(tensor.dtype)) return tensor;
  const read = async (): Promise<Tensor> => {
    const { data } = widen((await tensor.read()) as Tensor<FloatDType>);
    return floats(shape, invert ? data.map((value) => 1 / value) : data);
  };
  return { dtype: "float32", shape, read };
}

/** A signed byte for each weight. */
function unpackedRowPairs(tensor: FileTensor): FileTensor {
  const [pairs, columns] = tensor.shape;
  const read = async ([start, end]: RowRange = [0, 2 * pairs]): Promise<Tensor> => {
    const bytes = bytesOf(await tensor.read([start >> 1, (end + 1) >> 1]));
    const data = new Int8Array((end - start) * columns);
    for (let row = start; row < end; row++) {
      const [from, to, shift] = [((row >> 1) - (start >> 1)) * columns, (row - start) * columns, row & 1 ? 24 : 28];
      for (let i = 0; i < columns; i++) data[to + i] = (bytes[from + i] << shift) >> 28;
    }
    return { dtype: "int8", shape: [end - start, columns], data };
  };
  return { dtype: "int8", shape: [2 * pairs, columns], read };
}

/** The same checkpoint, as compressed-tensors would have it. */
export function asCompressedTensors(tensors: ReadonlyMap<string, FileTensor>): Map<string, FileTensor> {
  const translate = ([name, tensor]: [string, FileTensor]): [string, FileTensor] => {
    const [layer, own] = [name.replace(/\.\w+$/, ""), name.replace(/.*\./, "")];
    const [isNvfp4, { shape }] = [tensors.has(`${layer}.weight_scale_2`), tensor];
    const scalar = shape.length === 0 ? [1] : shape;
    if (own === "k_scale" || own === "v_scale")
      return [`${layer.replace(/\.[kv]_proj$/, "")}.${own}`, reshaped(tensor, scalar)];
    if (own === "input_scale")
      return [isNvfp4 ? `${layer}.input_global_scale` : name, reshaped(tensor, scalar, isNvfp4)];
    if (own === "weight_scale_2") return [`${layer}.weight_global_scale`, reshaped(tensor, scalar, true)];
    if (own === "weight_scale" && shape.length < 2)
      return [name, reshaped(tensor, scalar[0] === 1 ? [1] : [shape[0], 1])];
    if (own !== "weight" || tensor.dtype !== "uint8" || tensor.e4m3) return [name, tensor];
    return isNvfp4 ? [`${name}_packed`, tensor] : [name, unpackedRowPairs(tensor)];
  };
  return new Map([...tensors].map(translate));
}
