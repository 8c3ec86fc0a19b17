import { extname } from "node:path";
import { InputError } from "../../core/errors.js";
import { statIfThere } from "../../core/files.js";
import { hashOf } from "../../core/hash.js";
import { narrow } from "../../tensor/float-formats.js";
import { Random } from "../../tensor/random.js";
import {
  byteLength,
  type DType,
  floats,
  fromBytes,
  isFloatDType,
  type Shape,
  type Tensor,
} from "../../tensor/tensor.js";
import { openCifar, openImageFolder } from "./albums.js";
import { openArrays } from "./arrays.js";
import { imageSource } from "./images.js";
import type { ExampleSource, ImageOptions, Inputs } from "./source.js";

export async function openExamples(path: string, inputs: Inputs, options: ImageOptions): Promise<ExampleSource> {
  const kinds = "Give a folder of images, a CIFAR .bin file, or an .npy or .npz file.";
  const found = await statIfThere(path);
  if (!found) throw new InputError(`There is no data at ${path}. ${kinds}`);
  if (found.isDirectory()) return imageSource(await openImageFolder(path), path, inputs, options);
  const extension = extname(path).toLowerCase();
  if (extension === ".bin") return imageSource(await openCifar(path), path, inputs, options);
  if (extension === ".npy" || extension === ".npz") return openArrays(path, inputs, options);
  throw new InputError(`${path} is not data for an ONNX model. ${kinds}`);
}

/** Stands in where there is no data. Whole numbers are 1, which is a valid token, mask and size alike. */
export function noise(inputs: Inputs, shapes: ReadonlyMap<string, Shape>, count: number, seed: number): ExampleSource {
  const tensorOf = (dtype: DType, shape: Shape, random: Random): Tensor => {
    if (isFloatDType(dtype))
      return narrow(
        floats(
          shape,
          floats(shape).data.map(() => random.normal()),
        ),
        dtype,
      );
    const tensor = fromBytes(dtype, shape, new Uint8Array(byteLength({ dtype, shape })));
    for (let i = 0; i < tensor.data.length; i++)
      tensor.data[i] =
        dtype === "int64" ? 1n : dtype === "uint8" ? random.integer(256) : dtype === "float64" ? random.normal() : 1;
    return tensor;
  };
  return {
    count,
    shapes,
    holdsImages: false,
    digest: hashOf([seed, [...shapes]]),
    async read(indices) {
      const random = new Random(seed, `noise ${indices}`);
      const shapeOf = (name: string): Shape => {
        const [first] = inputs.get(name)?.shape ?? [];
        return first === undefined
          ? []
          : [typeof first === "number" ? first : indices.length, ...(shapes.get(name) ?? [])];
      };
      return Object.fromEntries(
        [...inputs].map(([name, { dtype }]) => [name, tensorOf(dtype as DType, shapeOf(name), random)]),
      );
    },
  };
}
