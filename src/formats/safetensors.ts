import { InputError, UnsupportedError } from "../core/errors.js";
import { isObject } from "../core/json.js";
import { formatBytes } from "../core/units.js";
import {
  byteLength,
  type DType,
  fromBytes,
  type RowRange,
  type Shape,
  type Tensor,
  type TensorSource,
} from "../tensor/tensor.js";
import { checkInput, readRange } from "./input-file.js";

const NAMES: Record<DType, string> = {
  float32: "F32",
  float16: "F16",
  bfloat16: "BF16",
  float64: "F64",
  int64: "I64",
  int32: "I32",
  int8: "I8",
  uint8: "U8",
  bool: "BOOL",
};
const E4M3_NAME = "F8_E4M3";
const DTYPES = new Map(Object.entries(NAMES).map(([dtype, name]) => [name, dtype as DType])).set(E4M3_NAME, "uint8");

/** The limit of the format's reference reader. */
const MAX_HEADER_BYTES = 100_000_000;
/** The largest mixtures of experts have some 200,000 over all their shards. */
const MAX_TENSORS = 1_000_000;
const MAX_RANK = 8;

/** A tensor in a file. Nothing is read until asked for, and no file stays open. */
export interface FileTensor {
  readonly dtype: DType;
  /** Of uint8: the bytes are FP8 E4M3 values. */
  readonly e4m3?: boolean;
  readonly shape: Shape;
  read(rows?: RowRange): Promise<Tensor>;
}

function damaged(path: string, cause: string): InputError {
  return new InputError(`${path} is not a whole safetensors file: ${cause}. Download or save it again.`);
}

const isCounts = (value: unknown): value is number[] =>
  Array.isArray(value) && value.every((item) => Number.isSafeInteger(item) && item >= 0);

/** Reads the header, and checks every entry against the file's size. */
export async function openSafetensors(path: string): Promise<Map<string, FileTensor>> {
  const size = await checkInput(path);
  if (size < 8) throw damaged(path, "it is cut off");
  const headerBytes = Number((await readRange(path, 0, 8)).readBigUInt64LE());
  if (headerBytes > MAX_HEADER_BYTES)
    throw damaged(path, `it does not start with a header's length of at most ${formatBytes(MAX_HEADER_BYTES)}`);
  if (8 + headerBytes > size) throw damaged(path, "it is cut off");
  const header = parseHeader((await readRange(path, 8, headerBytes)).toString("utf8"));
  if (!isObject(header)) throw damaged(path, "its header is not a JSON object");

  const tensors = new Map<string, FileTensor>();
  const entries = Object.entries(header);
  if (entries.length > MAX_TENSORS + 1) throw damaged(path, `it lists more than ${MAX_TENSORS} tensors`);
  const places: [name: string, start: number, end: number][] = [];
  for (const [name, entry] of entries) {
    if (name === "__metadata__") continue;
    if (
      !isObject(entry) ||
      !isCounts(entry.shape) ||
      entry.shape.length > MAX_RANK ||
      !isCounts(entry.data_offsets) ||
      typeof entry.dtype !== "string"
    ) {
      throw damaged(path, `the entry of ${name} is malformed`);
    }
    const dtype = DTYPES.get(entry.dtype);
    if (!dtype) {
      throw new UnsupportedError(
        `${name} in ${path} has the type ${entry.dtype}, which mtcli does not read. Use an F32, F16 or BF16 checkpoint.`,
      );
    }
    const { shape, data_offsets: offsets } = entry;
    if (offsets[1] - offsets[0] !== byteLength({ dtype, shape })) throw damaged(path, `${name} has the wrong length`);
    if (8 + headerBytes + offsets[1] > size) throw damaged(path, `it is cut off before the end of ${name}`);
    const tensor = fileTensor(path, 8 + headerBytes + offsets[0], dtype, shape);
    tensors.set(name, entry.dtype === E4M3_NAME ? { ...tensor, e4m3: true } : tensor);
    if (offsets[1] > offsets[0]) places.push([name, offsets[0], offsets[1]]);
  }
  // Tensors that share bytes would let a small file stand for a model of any size.
  const shared = places.sort((a, b) => a[1] - b[1]).find(([, begin], i) => i > 0 && begin < places[i - 1][2]);
  if (shared) throw damaged(path, `${shared[0]} overlaps another tensor`);
  return tensors;
}

function parseHeader(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

function fileTensor(path: string, position: number, dtype: DType, whole: Shape): FileTensor {
  const read = async (rows?: RowRange): Promise<Tensor> => {
    const shape = rows ? whole.with(0, rows[1] - rows[0]) : whole;
    const skipped = rows ? byteLength({ dtype, shape: whole.with(0, rows[0]) }) : 0;
    return fromBytes(dtype, shape, await readRange(path, position + skipped, byteLength({ dtype, shape })));
  };
  return { dtype, shape: whole, read };
}

/** The bytes of a file, tensor by tensor. Wider types go first, which aligns every tensor with no gaps. */
export async function* safetensorsBytes(tensors: Iterable<readonly [string, TensorSource]>): AsyncIterable<Uint8Array> {
  const width = ({ dtype }: TensorSource): number => byteLength({ dtype, shape: [] });
  const ordered = [...tensors].sort(([, a], [, b]) => width(b) - width(a));
  const header: Record<string, unknown> = { __metadata__: { format: "pt" } };
  let offset = 0;
  for (const [name, source] of ordered) {
    const end = offset + byteLength(source);
    header[name] = {
      dtype: source.e4m3 ? E4M3_NAME : NAMES[source.dtype],
      shape: source.shape,
      data_offsets: [offset, end],
    };
    offset = end;
  }
  const json = Buffer.from(JSON.stringify(header));
  const start = Buffer.alloc(8 + 8 * Math.ceil(json.length / 8), " ");
  start.writeBigUInt64LE(BigInt(start.length - 8));
  json.copy(start, 8);
  yield start;
  for (const [, source] of ordered) yield* source.bytes();
}
