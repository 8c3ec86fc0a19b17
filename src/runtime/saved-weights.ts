/** Weights in a stage's files. Floats and integers are kept as in a checkpoint, and other formats array by array. */
import { weightFromTensors, weightToTensors } from "../formats/hf/weights.js";
import type { FileTensor } from "../formats/safetensors.js";
import { derivedSource, type Encoding, type Weight } from "../model/weight.js";
import { codecOf } from "../tensor/codecs/index.js";
import { packedRowBytes, QUANTIZED_ARRAYS, type QuantizedTensor, zeroGrid } from "../tensor/quantized.js";
import { bytesOf, type RowRange, type Shape, type TensorSource } from "../tensor/tensor.js";

export function savedTensors(name: string, weight: Weight): [string, TensorSource][] {
  const { encoding, shape } = weight;
  if (encoding.kind === "float" || encoding.kind === "int") return weightToTensors(name, weight);
  const row = { ...zeroGrid(encoding, [1, shape[1]]), codes: new Uint8Array(packedRowBytes(shape[1], encoding.bits)) };
  const tensors = QUANTIZED_ARRAYS.flatMap((key): [string, TensorSource][] => {
    const like = row[key];
    if (!like) return [];
    const header = {
      dtype: like instanceof Float32Array ? "float32" : "uint8",
      shape: [shape[0], like.length],
    } as const;
    return [[`${name}/${key}`, derivedSource(weight, header, (tensor) => bytesOf({ data: tensor[key] ?? like }))]];
  });
  if (codecOf(encoding).hasTensorScale?.(encoding)) {
    const bytes = ({ tensorScale = 1 }: QuantizedTensor): Uint8Array => bytesOf({ data: Float64Array.of(tensorScale) });
    tensors.push([`${name}/tensorScale`, derivedSource(weight, { dtype: "float64", shape: [1] }, bytes)]);
  }
  return tensors;
}

export function savedWeight(
  name: string,
  shape: Shape,
  encoding: Encoding,
  tensors: ReadonlyMap<string, FileTensor>,
): Weight {
  if (encoding.kind === "float" || encoding.kind === "int")
    return weightFromTensors(name, shape, encoding, (key) => tensors.get(key) as FileTensor);
  const read = async (rows: RowRange = [0, shape[0]]): Promise<QuantizedTensor> => {
    const tensor: Record<string, unknown> = { format: encoding, shape: [rows[1] - rows[0], shape[1]] };
    for (const key of QUANTIZED_ARRAYS) tensor[key] = (await tensors.get(`${name}/${key}`)?.read(rows))?.data;
    tensor.tensorScale = (await tensors.get(`${name}/tensorScale`)?.read())?.data[0];
    return tensor as unknown as QuantizedTensor;
  };
  return { shape, encoding, read };
}
