/** The GGUF container, version 3: metadata, a list of tensors, and their bytes. */
import { BLOCK_TYPES, type BlockTypeName } from "../../tensor/ggml/types.js";
import { byteLength, elementCount, type FloatDType, isFloatDType, type Shape } from "../../tensor/tensor.js";

export const MAGIC = "GGUF";
export const DEFAULT_ALIGNMENT = 32;
const VERSION = 3;

/** In the order of their ids. */
export const VALUE_TYPES = [
  "uint8",
  "int8",
  "uint16",
  "int16",
  "uint32",
  "int32",
  "float32",
  "bool",
  "string",
  "array",
  "uint64",
  "int64",
  "float64",
] as const;
export type ValueType = (typeof VALUE_TYPES)[number];

/** llama.cpp refuses a key of another type than it expects. A bare number is a uint32. */
export type Value =
  | string
  | boolean
  | number
  | { float32: number }
  | { of: "string"; items: readonly string[] }
  | { of: "int32" | "float32"; items: readonly number[] };

/** A key whose value is undefined is left out. */
export type Metadata = Record<string, Value | undefined>;

export type TensorType = FloatDType | BlockTypeName;

export const TYPE_IDS = {
  float32: 0,
  float16: 1,
  bfloat16: 30,
  ...Object.fromEntries(Object.entries(BLOCK_TYPES).map(([name, { id }]) => [name, id])),
} as Readonly<Record<TensorType, number>>;

/** Only a draft's list of tokens has it, so no reader knows it. */
const INT64_ID = 27;

export type WrittenType = TensorType | "int64";

export interface TensorHeader<Type extends WrittenType = TensorType> {
  readonly name: string;
  readonly type: Type;
  /** Outermost first, as everywhere in mtcli. The file has them the other way round. */
  readonly shape: Shape;
}

export interface TensorToWrite<Type extends WrittenType = TensorType> extends TensorHeader<Type> {
  bytes(): AsyncIterable<Uint8Array>;
}

export function tensorBytes({ type, shape }: Omit<TensorHeader<WrittenType>, "name">): number {
  if (isFloatDType(type) || type === "int64") return byteLength({ dtype: type, shape });
  return (elementCount(shape) / BLOCK_TYPES[type].size) * BLOCK_TYPES[type].bytes;
}

export function paddingAfter(length: number, alignment = DEFAULT_ALIGNMENT): number {
  return (alignment - (length % alignment)) % alignment;
}

function uint64(value: number): Buffer {
  const bytes = Buffer.alloc(8);
  bytes.writeBigUInt64LE(BigInt(value));
  return bytes;
}

const uint32 = (value: number): Buffer => uint64(value).subarray(0, 4);
const tag = (type: ValueType): Buffer => uint32(VALUE_TYPES.indexOf(type));

function strings(items: readonly string[]): Buffer {
  const bytes = Buffer.alloc(items.reduce((sum, item) => sum + 8 + Buffer.byteLength(item), 0));
  let at = 0;
  for (const item of items) {
    const length = bytes.write(item, at + 8);
    bytes.writeUInt32LE(length, at);
    at += 8 + length;
  }
  return bytes;
}

function encodeValue(value: Value): Buffer[] {
  if (typeof value === "string") return [tag("string"), strings([value])];
  if (typeof value === "boolean") return [tag("bool"), Buffer.of(Number(value))];
  if (typeof value === "number") return [tag("uint32"), uint32(value)];
  if ("float32" in value) return [tag("float32"), Buffer.from(Float32Array.of(value.float32).buffer)];
  const items =
    value.of === "string"
      ? strings(value.items)
      : Buffer.from(new (value.of === "int32" ? Int32Array : Float32Array)(value.items).buffer);
  return [tag("array"), tag(value.of), uint64(value.items.length), items];
}

/** An entry for each key. */
export function encodeMetadata(metadata: Metadata): Buffer[] {
  return Object.entries(metadata).flatMap(([key, value]) =>
    value === undefined ? [] : [Buffer.concat([strings([key]), ...encodeValue(value)])],
  );
}

/** In pieces, so that a plan can count them without copying the vocabulary. */
function headerPieces(entries: readonly Buffer[], tensors: readonly TensorHeader<WrittenType>[]): Buffer[] {
  const pieces = [Buffer.from(MAGIC), uint32(VERSION), uint64(tensors.length), uint64(entries.length), ...entries];
  let offset = 0;
  for (const tensor of tensors) {
    const { name, shape, type } = tensor;
    pieces.push(strings([name]), uint32(shape.length), ...shape.toReversed().map(uint64));
    pieces.push(uint32(type === "int64" ? INT64_ID : TYPE_IDS[type]), uint64(offset));
    offset += tensorBytes(tensor);
    offset += paddingAfter(offset);
  }
  return [...pieces, Buffer.alloc(paddingAfter(lengthOf(pieces)))];
}

const lengthOf = (pieces: readonly Buffer[]): number => pieces.reduce((sum, { length }) => sum + length, 0);

/** All of a file but its tensors' own bytes. */
export function overheadBytes(entries: readonly Buffer[], tensors: readonly TensorHeader[]): number {
  const padding = tensors.reduce((sum, tensor) => sum + paddingAfter(tensorBytes(tensor)), 0);
  return lengthOf(headerPieces(entries, tensors)) + padding;
}

/** The bytes of a file, a piece of a tensor at a time. `advance` is told of the tensors' bytes. */
export async function* ggufBytes(
  entries: readonly Buffer[],
  tensors: readonly TensorToWrite<WrittenType>[],
  advance: (bytes: number) => void = () => {},
): AsyncIterable<Uint8Array> {
  yield Buffer.concat(headerPieces(entries, tensors));
  for (const tensor of tensors) {
    for await (const piece of tensor.bytes()) {
      yield piece;
      advance(piece.length);
    }
    yield new Uint8Array(paddingAfter(tensorBytes(tensor)));
  }
}
