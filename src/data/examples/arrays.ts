/** NumPy arrays as examples: one for each input, with the examples along the first axis. */
import { ConfigError, InputError } from "../../core/errors.js";
import { hashOf } from "../../core/hash.js";
import { type NpyArray, readArrays } from "../../formats/npy.js";
import type { ValueType } from "../../graph/graph.js";
import { byteLength, type DType, elementCount, fromBytes, type Shape, type Tensor } from "../../tensor/tensor.js";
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

/** An example may come with a batch axis of 1, or without a channel axis of 1. */
function sampleShape(array: NpyArray, { shape }: ValueType): Shape | undefined {
  const own = array.shape.slice(1);
  if (!shape) return own;
  const fits = (sizes: Shape): boolean =>
    sizes.length === shape.length - 1 &&
    sizes.every((size, i) => typeof shape[i + 1] === "string" || shape[i + 1] === size);
  return [own, own.slice(own[0] === 1 ? 1 : 0), [1, ...own], [...own, 1]].find(fits);
}

function gather({ data }: NpyArray, dtype: DType, sample: Shape, indices: readonly number[]): Tensor {
  const [shape, length] = [[indices.length, ...sample], elementCount(sample)];
  const tensor = fromBytes(dtype, shape, new Uint8Array(byteLength({ dtype, shape })));
  for (const [row, index] of indices.entries()) {
    for (let i = 0; i < length; i++) {
      const value = Number(data[index * length + i]);
      tensor.data[row * length + i] = dtype === "int64" ? BigInt(value) : value;
    }
  }
  return tensor;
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
  if (labelArray && elementCount(labelArray.shape) !== count) throw misfit("Give one class number for each example.");
  const labels = labelArray && Int32Array.from(labelArray.data as ArrayLike<number>, Number);

  const album = imageInput(inputs) && asAlbum(fed[0].array, labels);
  if (album) return imageSource(album, path, inputs, options);
  if (options.mean || options.std) {
    throw new ConfigError(
      `data.mean and data.std scale images of bytes, and ${path} is fed as it is. Leave them out, or save the pixels as uint8.`,
    );
  }
  const shapes = new Map<string, Shape>();
  for (const { name, type, array } of fed) {
    const shape = sampleShape(array, type);
    if (!shape) throw misfit(`Give ${name} the model's shape, with the examples along the first axis.`);
    if (type.dtype?.endsWith("16") || (array.type[0] === "f" && !type.dtype?.startsWith("float")))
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
          gather(array, type.dtype as DType, shapes.get(name) as Shape, indices),
        ]),
      ),
  };
}
