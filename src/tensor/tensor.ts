/** The array that holds each element type. The two 16-bit floats are kept as their bit patterns. */
interface Arrays {
  float32: Float32Array;
  float16: Uint16Array;
  bfloat16: Uint16Array;
  float64: Float64Array;
  int64: BigInt64Array;
  int32: Int32Array;
  int8: Int8Array;
  uint8: Uint8Array;
  bool: Uint8Array;
}

const ARRAYS = {
  float32: Float32Array,
  float16: Uint16Array,
  bfloat16: Uint16Array,
  float64: Float64Array,
  int64: BigInt64Array,
  int32: Int32Array,
  int8: Int8Array,
  uint8: Uint8Array,
  bool: Uint8Array,
} as const;

export type DType = keyof Arrays;
export type FloatDType = "float32" | "float16" | "bfloat16";
export type Shape = readonly number[];

/** Dense and row-major. */
export type Tensor<D extends DType = DType> = {
  [K in D]: { readonly dtype: K; readonly shape: Shape; readonly data: Arrays[K] };
}[D];

export type Floats = Tensor<"float32">;

/** A tensor that is read piece by piece while it is written out, so that it never has to be whole in memory. */
export interface TensorSource {
  dtype: DType;
  /** Of uint8: the bytes are FP8 E4M3 values. */
  e4m3?: boolean;
  shape: Shape;
  bytes(): AsyncIterable<Uint8Array>;
}

/** Rows `start` to `end`, the end excluded. */
export type RowRange = readonly [start: number, end: number];

export function elementCount(shape: Shape): number {
  return shape.reduce((product, size) => product * size, 1);
}

export function byteLength({ dtype, shape }: { dtype: DType; shape: Shape }): number {
  return elementCount(shape) * ARRAYS[dtype].BYTES_PER_ELEMENT;
}

export function sameShape(a: Shape, b: Shape): boolean {
  return a.length === b.length && a.every((size, axis) => size === b[axis]);
}

export function isFloatDType(dtype: unknown): dtype is FloatDType {
  return dtype === "float32" || dtype === "float16" || dtype === "bfloat16";
}

export function floats(shape: Shape, data: Float32Array = new Float32Array(elementCount(shape))): Floats {
  return { dtype: "float32", shape, data };
}

export function scalar(value: number): Floats {
  return floats([], Float32Array.of(value));
}

export function int64s(shape: Shape, values: ArrayLike<number>): Tensor<"int64"> {
  return { dtype: "int64", shape, data: BigInt64Array.from(Array.from(values), BigInt) };
}

export function bytesOf({ data }: { data: ArrayBufferView }): Uint8Array {
  return new Uint8Array(data.buffer, data.byteOffset, data.byteLength);
}

/** A view of `bytes`, which must start at a multiple of the element size. */
export function fromBytes<D extends DType>(dtype: D, shape: Shape, bytes: Uint8Array): Tensor<D> {
  const data = new ARRAYS[dtype](bytes.buffer as ArrayBuffer, bytes.byteOffset, elementCount(shape));
  return { dtype, shape, data } as Tensor<D>;
}

/** A view of some rows (indices on the first axis). Nothing is copied. */
export function rowsOf<T extends Tensor>(tensor: T, [start, end]: RowRange): T {
  const rest = tensor.shape.slice(1);
  const stride = elementCount(rest);
  return { ...tensor, shape: [end - start, ...rest], data: tensor.data.subarray(start * stride, end * stride) };
}

/** The rows of tensors of one type and one width, one after the other. */
export function stackRows<D extends DType>(pieces: readonly Tensor<D>[]): Tensor<D> {
  const { dtype, shape } = pieces[0] as Tensor;
  const rows = pieces.reduce((sum, piece) => sum + piece.shape[0], 0);
  return fromBytes(dtype as D, shape.with(0, rows), Buffer.concat(pieces.map(bytesOf)));
}

/** Cuts `count` rows into consecutive ranges of at most `size`. */
export function rowRanges(count: number, size: number): RowRange[] {
  return Array.from({ length: Math.ceil(count / size) }, (_, i) => [i * size, Math.min(count, (i + 1) * size)]);
}

export function sourceOf(tensor: Tensor): TensorSource {
  return {
    dtype: tensor.dtype,
    shape: tensor.shape,
    async *bytes() {
      yield bytesOf(tensor);
    },
  };
}
