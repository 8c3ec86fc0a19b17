/** Weights to and from named tensors. Quantized ones take compressed-tensors' layouts. */
import { InputError, UnsupportedError } from "../../core/errors.js";
import { derivedSource, type Encoding, floatSource, type Weight } from "../../model/weight.js";
import {
  type FloatDType,
  isFloatDType,
  type RowRange,
  type Shape,
  sameShape,
  type Tensor,
  type TensorSource,
} from "../../tensor/tensor.js";
import type { FileTensor } from "../safetensors.js";
import { type Header, layoutOf } from "./layouts.js";
import { type ConfiguredFormat, encodingOf } from "./quantization-config.js";

export function weightToTensors(name: string, weight: Weight, packed?: boolean): [string, TensorSource][] {
  const { encoding, shape } = weight;
  if (encoding.kind === "float") return [[name, floatSource(weight, encoding.dtype)]];
  return Object.entries(layoutOf(encoding, shape, packed).tensors).map(([suffix, { write, ...header }]) => [
    name + suffix,
    derivedSource(weight, header, write),
  ]);
}

const typeOf = ({ dtype, e4m3 }: Header): string => (e4m3 ? "float8" : dtype);

/** The inverse of `weightToTensors`. `take` gives a tensor by name, or throws. */
export function weightFromTensors(
  name: string,
  shape: Shape,
  encoding: Encoding,
  take: (name: string) => FileTensor,
  packed?: boolean,
): Weight {
  const checked = (suffix: string, expected: Header): FileTensor => {
    const tensor = take(name + suffix);
    if (typeOf(tensor) === typeOf(expected) && sameShape(tensor.shape, expected.shape)) return tensor;
    throw new InputError(
      `The tensor ${name}${suffix} is ${typeOf(tensor)} [${tensor.shape}], but config.json implies ` +
        `${typeOf(expected)} [${expected.shape}]. Use the config.json that was saved with these weights.`,
    );
  };
  if (encoding.kind === "float") {
    const tensor = checked("", { dtype: encoding.dtype, shape });
    return { shape, encoding, read: (rows) => tensor.read(rows) as Promise<Tensor<FloatDType>> };
  }
  const layout = layoutOf(encoding, shape, packed);
  const headers = Object.entries(layout.tensors).filter(([suffix]) => suffix !== "_shape");
  const files = Object.fromEntries(headers.map(([suffix, header]) => [suffix, checked(suffix, header)]));
  const read: Weight["read"] = async (rows: RowRange = [0, shape[0]]) => ({
    format: encoding,
    shape: [rows[1] - rows[0], shape[1]],
    ...(await layout.read(files, rows, name)),
  });
  return { shape, encoding, read };
}

/** A weight of a checkpoint. Its tensors give the type of its floats, and where they have none, `dtype` does. */
export function openWeight(
  name: string,
  shape: Shape,
  format: ConfiguredFormat | undefined,
  { folder, dtype, take }: { folder: string; dtype: FloatDType; take(name: string): FileTensor },
): Weight {
  const { kind } = encodingOf(format, dtype);
  const floats: Header =
    kind === "float" ? take(name) : kind === "int" || kind === "fp8" ? take(`${name}_scale`) : { dtype, shape };
  if (!isFloatDType(floats.dtype)) {
    throw new UnsupportedError(
      `${name} in ${folder} is ${typeOf(floats)}. Use a float32, float16 or bfloat16 checkpoint.`,
    );
  }
  return weightFromTensors(name, shape, encodingOf(format, floats.dtype), take, format?.packed);
}
