/** NumPy arrays as examples: one for each input, with the examples along the first axis. */
import { ConfigError, InputError } from "../../core/errors.js";
import { hashOf } from "../../core/hash.js";
import { type NpyArray, readArrays } from "../../formats/npy.js";
import type { ValueType } from "../../graph/graph.js";
import { isBatched } from "../../model/network.js";
import { narrow } from "../../tensor/float-formats.js";
import { argmaxRows } from "../../tensor/layout.js";
import {
  byteLength,
  type DType,
  elementCount,
  type Floats,
  floats,
  fromBytes,
  isFloatDType,
  type Shape,
  type Tensor,
} from "../../tensor/tensor.js";
import { fromPlanes } from "./albums.js";
import { type Album, describeInputs, imageInput, imageSource } from "./images.js";
import type { ExampleSource, ImageOptions, Inputs } from "./source.js";

const LABEL_NAMES = ["labels", "label", "y", "targets", "target"];

/** Undefined unless the bytes have the form of images: grey, or with the channels last or first. */
function asAlbum({ type, shape, data }: NpyArray, labels?: Int32Array): Album | undefined {
  const sizes = shape.length === 3 ? [...shape.slice(1), 1] : shape.slice(1);
  const axis = [2, 0].find((own) => sizes[own] === 1 || sizes[own] === 3);
  if (type !== "u1" || sizes.length !== 3 || axis === undefined) return undefined;
  const [height, width] = sizes.toSpliced(axis, 1);
  const [size, length] = [{ height, width, channels: sizes[axis] }, elementCount(sizes)];
  const get: Album["get"] = async (index) => {
    const pixels = (data as Uint8Array).subarray(index * length, (index + 1) * length);
    return axis === 2 ? { ...size, pixels } : fromPlanes(pixels, size);
  };
  return { count: shape[0], labels, digest: hashOf([shape, data]), get };
}

/** An example may have an axis of 1 more or fewer than the model's: its batch, or its one channel. */
function sampleShape(array: NpyArray, { shape }: ValueType, batched: boolean): Shape | undefined {
  const [own, wanted] = [array.shape.slice(1), shape?.slice(Number(batched))];
  if (!wanted) return own;
  const fits = (sizes: Shape): boolean =>
    sizes.length === wanted.length && sizes.every((size, i) => typeof wanted[i] === "string" || wanted[i] === size);
  return [own, own.slice(own[0] === 1 ? 1 : 0), ...[...own, 1].map((_, axis) => own.toSpliced(axis, 0, 1))].find(fits);
}

/** Class numbers, or rows with one 1 each. Other targets, such as masks or measurements, are no labels. */
function labelsOf({ shape, data }: NpyArray, count: number): Int32Array | undefined {
  if (shape[0] !== count || shape.length > 2) return undefined;
  const values = Float64Array.from(data as ArrayLike<number>, Number);
  if (values.length === count) return values.every(Number.isInteger) ? Int32Array.from(values) : undefined;
  const isOneHot =
    values.every((value) => value === 0 || value === 1) && values.reduce((sum, value) => sum + value, 0) === count;
  return isOneHot ? Int32Array.from(argmaxRows({ shape, data: values })) : undefined;
}

function gather({ data }: NpyArray, dtype: DType, sample: Shape, indices: readonly number[], batched: boolean): Tensor {
  const [shape, length] = [batched ? [indices.length, ...sample] : sample, elementCount(sample)];
  const tensor = isFloatDType(dtype)
    ? floats(shape)
    : fromBytes(dtype, shape, new Uint8Array(byteLength({ dtype, shape })));
  for (const [row, index] of indices.entries()) {
    for (let i = 0; i < length; i++) {
      const value = Number(data[index * length + i]);
      tensor.data[row * length + i] = dtype === "int64" ? BigInt(value) : value;
    }
  }
  return isFloatDType(dtype) ? narrow(tensor as Floats, dtype) : tensor;
}

export async function openArrays(path: string, inputs: Inputs, options: ImageOptions): Promise<ExampleSource> {
  const arrays = await readArrays(path);
  const listed = [...arrays].map(([name, { shape }]) => `${name} [${shape}]`).join(", ") || "no arrays";
  const misfit = (remedy: string): InputError =>
    new InputError(`${path} has ${listed}, and the model takes ${describeInputs(inputs)}. ${remedy}`);
  const labelName = LABEL_NAMES.find((name) => arrays.has(name) && !inputs.has(name));
  const others = [...arrays.keys()].filter((name) => name !== labelName);
  const fed = [...inputs].map(([name, type]) => {
    const array = arrays.get(inputs.size === 1 && others.length === 1 ? others[0] : name);
    if (!array) throw misfit("Name each array after its input, and the labels, if any, labels.");
    return { name, type, array };
  });
  const labelArray = arrays.get(labelName ?? "");
  const count = fed[0]?.array.shape[0];
  if (!count || fed.some(({ array }) => array.shape[0] !== count))
    throw misfit("Give each array one entry for each example, along its first axis.");
  const labels = labelArray && labelsOf(labelArray, count);
  const batched = isBatched(inputs);

  const album = imageInput(inputs) && asAlbum(fed[0].array, labels);
  if (album) return imageSource(album, path, inputs, options);
  if (options.mean || options.std) {
    throw new ConfigError(
      `data.mean and data.std scale images of bytes, and ${path} is fed as it is. Leave them out, or save the pixels as uint8.`,
    );
  }
  const shapes = new Map<string, Shape>();
  for (const { name, type, array } of fed) {
    const shape = sampleShape(array, type, batched);
    if (!shape) throw misfit(`Give ${name} the model's shape, with the examples along the first axis.`);
    if (array.type[0] === "f" && !type.dtype?.includes("float"))
      throw misfit(`mtcli cannot feed ${name} from an array of ${array.type}.`);
    if (array.type[0] === "f" && !(array.data as Float32Array).every(Number.isFinite))
      throw new InputError(`The array for ${name} in ${path} holds an Inf or a NaN. Remove those examples.`);
    shapes.set(name, shape);
  }
  return {
    count,
    shapes,
    labels,
    holdsImages: false,
    digest: hashOf([fed, labels]),
    read: async (indices) =>
      Object.fromEntries(
        fed.map(({ name, type, array }) => [
          name,
          gather(array, type.dtype as DType, shapes.get(name) as Shape, indices, batched),
        ]),
      ),
  };
}
