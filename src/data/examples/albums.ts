/** The ways in which images are stored: a folder of files, and CIFAR's binary records. */

import { readdir, stat } from "node:fs/promises";
import { join } from "node:path";
import { InputError } from "../../core/errors.js";
import { hashFile, hashOf } from "../../core/hash.js";
import { formatList } from "../../core/units.js";
import { checkInput, readRange } from "../../formats/input-file.js";
import { transposeInto } from "../../tensor/layout.js";
import type { Album, Image, ImageSize } from "./images.js";

const IMAGE_FILE = /\.(jpe?g|png|webp|gif|tiff?|avif)$/i;
const SPLIT = /^(train(ing)?|val(id(ation)?)?|test(ing)?)$/i;
const MAX_DEPTH = 8;

/** Links are followed, as datasets are often put together from them. Hidden files are not images. */
async function imagesBelow(folder: string, route: string[] = []): Promise<{ route: string[]; stamp: number[] }[]> {
  const found: { route: string[]; stamp: number[] }[] = [];
  for (const name of (await readdir(join(folder, ...route))).filter((own) => !/^(\.|__MACOSX)/.test(own)).sort()) {
    const own = [...route, name];
    const entry = await stat(join(folder, ...own)).catch(() => undefined);
    if (entry?.isDirectory() && route.length < MAX_DEPTH)
      for (const file of await imagesBelow(folder, own)) found.push(file);
    else if (IMAGE_FILE.test(name)) found.push({ route: own, stamp: [entry?.size ?? 0, entry?.mtimeMs ?? 0] });
  }
  return found;
}

/** Subfolders are classes, numbered in the order of their names; if the names are all numbers, those are the labels. */
export async function openImageFolder(folder: string): Promise<Album> {
  const files = await imagesBelow(folder);
  if (files.length === 0)
    throw new InputError(`${folder} holds no images. mtcli reads JPEG, PNG, WebP, GIF, TIFF and AVIF.`);
  const classes = [...new Set(files.map(({ route }) => (route.length > 1 ? route[0] : "")))];
  if (classes.length > 1 && classes.every((name) => SPLIT.test(name))) {
    throw new InputError(
      `${folder} holds the splits ${formatList(classes)}, which are no classes. Give one, such as ${join(folder, classes[0])}.`,
    );
  }
  const numbered = classes.every((name) => /^\d{1,5}$/.test(name));
  const labelled = !classes.includes("") && (classes.length > 1 || numbered);
  const numbers = new Map(classes.map((name, index) => [name, numbered ? Number(name) : index]));
  return {
    count: files.length,
    labels: labelled ? Int32Array.from(files, ({ route }) => Number(numbers.get(route[0]))) : undefined,
    digest: hashOf(files),
    get: async (index) => join(folder, ...files[index].route),
  };
}

/** @param planes `[channels, height, width]` */
export function fromPlanes(planes: Uint8Array, size: ImageSize): Image {
  return {
    ...size,
    pixels: transposeInto(new Uint8Array(planes.length), planes, [size.channels, size.height * size.width]),
  };
}

const CIFAR = { height: 32, width: 32, channels: 3 };
const CIFAR_BYTES = 3072;

/** A record is a label byte and the pixels. CIFAR-100 has a coarse label before that. */
export async function openCifar(file: string): Promise<Album> {
  const length = await checkInput(file);
  if (length >= 2 ** 31) throw new InputError(`${file} holds more than 2 GiB. Give a part of it.`);
  const bytes = await readRange(file, 0, length);
  const record = [1, 2]
    .map((labels) => labels + CIFAR_BYTES)
    .find((size) => bytes.length > 0 && bytes.length % size === 0);
  if (!record) {
    throw new InputError(
      `${file} is not in CIFAR's binary form, or is cut off: its ${bytes.length} bytes are no whole number of records. Download it again.`,
    );
  }
  const count = bytes.length / record;
  const start = (index: number): number => (index + 1) * record - CIFAR_BYTES;
  return {
    count,
    labels: Int32Array.from({ length: count }, (_, index) => bytes[start(index) - 1]),
    digest: await hashFile(file),
    get: async (index) => fromPlanes(bytes.subarray(start(index), start(index) + CIFAR_BYTES), CIFAR),
  };
}
