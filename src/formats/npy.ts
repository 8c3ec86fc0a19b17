/** NumPy's .npy files, and the .npz archives of them. */

import { unzipSync } from "fflate";
import { InputError, messageOf } from "../core/errors.js";
import { widen } from "../tensor/float-formats.js";
import { elementCount, type Shape } from "../tensor/tensor.js";
import { checkInput, readRange } from "./input-file.js";

const ARRAYS = {
  f2: Uint16Array,
  f4: Float32Array,
  f8: Float64Array,
  i1: Int8Array,
  i2: Int16Array,
  i4: Int32Array,
  i8: BigInt64Array,
  u1: Uint8Array,
  u2: Uint16Array,
  u4: Uint32Array,
  u8: BigUint64Array,
  b1: Uint8Array,
} as const;

export interface NpyArray {
  /** NumPy's code: "f4". */
  type: string;
  shape: Shape;
  /** Row-major. 16-bit floats are widened. */
  data: InstanceType<(typeof ARRAYS)[keyof typeof ARRAYS]>;
}

/** An array is held whole. */
const MAX_BYTES = 2 ** 31 - 1;
const MAX_ARRAYS = 1024;
const MAX_RANK = 32;

/** Swaps the order of the axes: from Fortran's layout to C's. */
function toRowMajor(bytes: Uint8Array, shape: Shape, width: number): Uint8Array {
  const result = new Uint8Array(bytes.length);
  for (let to = 0; to < bytes.length / width; to++) {
    let [rest, from] = [to, 0];
    for (const size of shape.toReversed()) [from, rest] = [from * size + (rest % size), Math.floor(rest / size)];
    for (let i = 0; i < width; i++) result[to * width + i] = bytes[from * width + i];
  }
  return result;
}

function parseNpy(bytes: Uint8Array, name: string): NpyArray {
  const file = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
  const damaged = (fault: string): InputError =>
    new InputError(`${name} ${fault}. Save it again with numpy.save or numpy.savez.`);
  if (file.length < 12 || file.toString("latin1", 0, 6) !== "\x93NUMPY") throw damaged("is not a NumPy array");
  const start = file[6] === 1 ? 10 + file.readUInt16LE(8) : 12 + file.readUInt32LE(8);
  const header = file.toString("latin1", 10, Math.min(start, 1 << 16));
  const [, order, type] = /'descr':\s*'([<>|=])(\w+)/.exec(header) ?? [];
  const sizes = /'shape':\s*\(([\d\s,L]*)\)/.exec(header)?.[1];
  if (type === "O")
    throw new InputError(
      `${name} holds pickled Python objects, which mtcli never loads. Save plain arrays of numbers.`,
    );
  if (!Object.hasOwn(ARRAYS, type ?? "") || sizes === undefined) throw damaged("is not an array of plain numbers");
  const Values = ARRAYS[type as keyof typeof ARRAYS];
  const [shape, width] = [(sizes.match(/\d+/g) ?? []).map(Number), Values.BYTES_PER_ELEMENT];
  if (shape.length > MAX_RANK) throw damaged(`has more than ${MAX_RANK} axes`);
  // Its other sizes are bounded by nothing.
  if (shape.includes(0) && shape[0] > 0) throw damaged(`has the shape [${shape}], and so no values`);
  const end = start + elementCount(shape) * width;
  if (!(end <= file.length)) throw damaged(`is cut off: it is too short for the shape [${shape}]`);

  const stored = bytes.subarray(start, end);
  const own = /'fortran_order':\s*True/.test(header) ? toRowMajor(stored, shape, width) : new Uint8Array(stored);
  if (order === ">") for (let i = 0; i < own.length; i += width) own.subarray(i, i + width).reverse();
  const data = new Values(own.buffer as ArrayBuffer);
  return {
    type,
    shape,
    data:
      type === "f2"
        ? (widen({ dtype: "float16", shape, data: data as Uint16Array }).data as Float32Array<ArrayBuffer>)
        : data,
  };
}

/** By name. The array of an .npy file is called "arr_0", as NumPy calls the first with no name. */
export async function readArrays(path: string): Promise<Map<string, NpyArray>> {
  const tooLarge = new InputError(`${path} holds more than 2 GiB. Save fewer examples, or give a folder of images.`);
  const size = await checkInput(path);
  if (size > MAX_BYTES) throw tooLarge;
  const bytes = await readRange(path, 0, size);
  if (bytes.toString("latin1", 0, 2) !== "PK") return new Map([["arr_0", parseNpy(bytes, path)]]);
  let files: Record<string, Uint8Array>;
  let [count, total] = [0, 0];
  try {
    files = unzipSync(bytes, {
      filter({ name, size: stored, originalSize }) {
        // An entry that is not compressed is copied by its stored size, whatever the other says.
        total += Math.max(stored, originalSize);
        if (++count > MAX_ARRAYS) throw new Error(`it lists more than ${MAX_ARRAYS} arrays`);
        return name.endsWith(".npy") && total <= MAX_BYTES;
      },
    });
  } catch (error) {
    throw new InputError(`${path} is a damaged archive (${messageOf(error)}). Save it again with numpy.savez.`);
  }
  if (total > MAX_BYTES) throw tooLarge;
  return new Map(
    Object.entries(files).map(([name, own]) => [name.slice(0, -".npy".length), parseNpy(own, `${name} in ${path}`)]),
  );
}
