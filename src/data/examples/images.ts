/** From pixels to what a model's input takes: its size, its layout, its scaling; and the augmentations. */
import { ConfigError, InputError, messageOf } from "../../core/errors.js";
import { hashOf } from "../../core/hash.js";
import { checkInput } from "../../formats/input-file.js";
import { isBatched } from "../../model/network.js";
import { narrow } from "../../tensor/float-formats.js";
import { floats, isFloatDType, type Tensor } from "../../tensor/tensor.js";
import type { Augmentation, ExampleSource, ImageOptions, Inputs } from "./source.js";

export interface ImageSize {
  height: number;
  width: number;
  /** 1 or 3. */
  channels: number;
}

/** Bytes in the order `[height, width, channels]`. */
export interface Image extends ImageSize {
  pixels: Uint8Array;
}

/** Images as they are stored. */
export interface Album {
  count: number;
  labels?: Int32Array;
  digest: string;
  /** An image, or the path of a file that holds one. */
  get(index: number): Promise<Image | string>;
}

/** Decoded and resized images are kept up to this many bytes. */
const CACHE_BYTES = 1 << 29;

/** Of a stored image, which is shrunk as it is decoded; and of one as the model takes it, in floats. */
const MAX_STORED_PIXELS = 2 ** 28;
const MAX_FED_PIXELS = 2 ** 26;

/** A crop shifts the image by up to this share of its size: 4 pixels of CIFAR's 32. */
const SHIFT = 1 / 8;

async function refuse(stored: Image | string, error: unknown): Promise<never> {
  if (typeof stored === "string") await checkInput(stored);
  const name = typeof stored === "string" ? stored : "An image";
  throw new InputError(`${name} cannot be read (${messageOf(error).split("\n")[0]}). Replace or remove it.`);
}

/** Reads no more of a file than its header. */
async function sizeOf(stored: Image | string): Promise<ImageSize> {
  if (typeof stored !== "string") return stored;
  const { default: sharp } = await import("sharp");
  try {
    return { ...(await sharp(stored, { limitInputPixels: MAX_STORED_PIXELS }).metadata()).autoOrient, channels: 3 };
  } catch (error) {
    return refuse(stored, error);
  }
}

async function decode(stored: Image | string, size: ImageSize, resize?: ImageOptions["resize"]): Promise<Image> {
  if (
    typeof stored !== "string" &&
    (["height", "width", "channels"] as const).every((key) => size[key] === stored[key])
  )
    return stored;
  const { default: sharp } = await import("sharp");
  try {
    const opened =
      typeof stored === "string"
        ? sharp(stored, { limitInputPixels: MAX_STORED_PIXELS }).rotate()
        : sharp(stored.pixels, { raw: { ...stored, channels: stored.channels as 1 | 3 } });
    const colored = opened.removeAlpha().toColourspace(size.channels === 1 ? "b-w" : "srgb");
    const sized = colored.resize(size.width, size.height, {
      fit: resize === "stretch" ? "fill" : "cover",
      kernel: "linear",
    });
    const { data, info } = await sized.raw().toBuffer({ resolveWithObject: true });
    return { pixels: data, height: info.height, width: info.width, channels: info.channels };
  } catch (error) {
    return refuse(stored, error);
  }
}

/** The model's one input, if it has the form of a batch of images. */
export function imageInput(inputs: Inputs): { name: string; channelsLast: boolean } | undefined {
  const [[name, { dtype, shape = [] }] = ["", {}]] = inputs;
  if (inputs.size !== 1 || shape.length !== 4 || !(isFloatDType(dtype) || dtype === "uint8") || !isBatched(inputs))
    return undefined;
  const axis =
    [1, 3].find((own) => shape[own] === 1 || shape[own] === 3) ?? (typeof shape[1] === "string" ? 1 : undefined);
  return axis ? { name, channelsLast: axis === 3 } : undefined;
}

export function describeInputs(inputs: Inputs): string {
  return [...inputs].map(([name, { dtype, shape }]) => `${name} (${dtype} [${shape ?? "?"}])`).join(", ");
}

/** For each channel, the value of each of the 256 levels. */
function levelsOf({ mean = [0], std = [1] }: ImageOptions, channels: number, raw: boolean): Float32Array[] {
  for (const [key, values] of Object.entries({ mean, std })) {
    if (values.length !== 1 && values.length !== channels)
      throw new ConfigError(
        `data.${key} has ${values.length} values, and the model's images have ${channels} channels. Give one for each, or one for all.`,
      );
  }
  return Array.from({ length: channels }, (_, c) =>
    Float32Array.from({ length: 256 }, (_, level) =>
      raw ? level : (level / 255 - (mean[c] ?? mean[0])) / (std[c] ?? std[0]),
    ),
  );
}

export async function imageSource(
  album: Album,
  path: string,
  inputs: Inputs,
  options: ImageOptions,
): Promise<ExampleSource> {
  const input = imageInput(inputs);
  if (!input) {
    throw new InputError(
      `${path} holds images, but the model takes ${describeInputs(inputs)}. Give an .npz file with an array for each input.`,
    );
  }
  const { dtype, shape = [] } = inputs.get(input.name) ?? {};
  const declared = input.channelsLast ? shape.slice(1) : [shape[2], shape[3], shape[1]];
  const asked = options.image_size && [options.image_size[0], options.image_size[1] ?? options.image_size[0]];
  if (asked?.some((own, i) => typeof declared[i] === "number" && declared[i] !== own))
    throw new ConfigError(
      `data.image_size is ${asked.join(" × ")}, but the model takes ${declared.slice(0, 2).join(" × ")}. Leave it out.`,
    );
  if (dtype === "uint8" && (options.mean || options.std))
    throw new ConfigError("The model takes pixels as bytes, and scales them itself. Leave data.mean and data.std out.");
  const first = await sizeOf(await album.get(0));
  const [height, width, channels] = [first.height, first.width, first.channels].map((own, i) =>
    typeof declared[i] === "number" ? declared[i] : (asked?.[i] ?? own),
  );
  if (height * width > MAX_FED_PIXELS) {
    throw new InputError(
      `The images of ${path} would be fed at ${height} × ${width}, and the limit is 8192 × 8192 pixels. Set a smaller data.image_size.`,
    );
  }
  const levels = levelsOf(options, channels, dtype === "uint8");
  const sample = input.channelsLast ? [height, width, channels] : [channels, height, width];
  const [length, [channelStep, pixelStep]] = [
    height * width * channels,
    input.channelsLast ? [1, channels] : [height * width, 1],
  ];

  const cache = new Map<number, Uint8Array>();
  const pixelsOf = async (index: number): Promise<Uint8Array> => {
    const pixels =
      cache.get(index) ?? (await decode(await album.get(index), { height, width, channels }, options.resize)).pixels;
    if (cache.size * length < CACHE_BYTES) cache.set(index, pixels);
    return pixels;
  };
  // A folder of files that are no images is refused before any work.
  await pixelsOf(0);
  const draw = (target: Float32Array | Uint8Array, pixels: Uint8Array, augmentation?: Augmentation): void => {
    const { kinds, random } = augmentation ?? {};
    const [down, right] = [height, width].map((size) => {
      const most = Math.round(size * SHIFT);
      return random && kinds?.includes("crop") ? random.integer(2 * most + 1) - most : 0;
    });
    const flips = kinds?.includes("flip") && random?.integer(2);
    for (let c = 0; c < channels; c++) {
      const [table, from] = [levels[c], options.channel_order === "bgr" ? channels - 1 - c : c];
      for (let y = 0; y < height; y++) {
        for (let x = 0; x < width; x++) {
          const [row, column] = [y + down, (flips ? width - 1 - x : x) + right];
          const isInside = row >= 0 && row < height && column >= 0 && column < width;
          target[c * channelStep + (y * width + x) * pixelStep] =
            table[isInside ? pixels[(row * width + column) * channels + from] : 0];
        }
      }
    }
  };
  return {
    count: album.count,
    labels: album.labels,
    holdsImages: true,
    shapes: new Map([[input.name, sample]]),
    digest: hashOf([album.digest, album.labels, sample, levels, options.resize, options.channel_order]),
    async read(indices, augmentation) {
      const data = new (dtype === "uint8" ? Uint8Array : Float32Array)(indices.length * length);
      const images = await Promise.all(indices.map(pixelsOf));
      for (const [i, pixels] of images.entries())
        draw(data.subarray(i * length, (i + 1) * length), pixels, augmentation);
      const batch = [indices.length, ...sample];
      return {
        [input.name]: isFloatDType(dtype)
          ? narrow(floats(batch, data as Float32Array), dtype)
          : ({ dtype, shape: batch, data } as Tensor),
      };
    },
  };
}
