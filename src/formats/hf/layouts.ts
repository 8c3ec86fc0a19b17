/** How compressed-tensors lays out each number format. */
import { InputError } from "../../core/errors.js";
import type { Mxfp4Format, Nvfp4Format } from "../../tensor/codecs/fp4.js";
import { type Fp8Format, fp8ScaleShape } from "../../tensor/codecs/fp8.js";
import { narrow, widen } from "../../tensor/float-formats.js";
import { transposeInto } from "../../tensor/layout.js";
import { E2M1, E4M3, nearestLevel } from "../../tensor/levels.js";
import {
  type Format,
  groupCount,
  type IntFormat,
  middleCode,
  packedRowBytes,
  packRows,
  type QuantizedTensor,
  unpackRows,
} from "../../tensor/quantized.js";
import {
  bytesOf,
  type FloatDType,
  floats,
  int64s,
  type RowRange,
  type Shape,
  type Tensor,
  type TensorSource,
} from "../../tensor/tensor.js";
import type { FileTensor } from "../safetensors.js";

export type Header = Omit<TensorSource, "bytes">;

export interface Entry extends Header {
  write(tensor: QuantizedTensor): Uint8Array;
}

interface Layout {
  /** compressed-tensors' `format`. */
  name: string;
  /** By what follows the weight's name. */
  tensors: Record<string, Entry>;
  read(
    files: Record<string, FileTensor>,
    rows: RowRange,
    name: string,
  ): Promise<Omit<QuantizedTensor, "format" | "shape">>;
}

const readBytes = async (file: FileTensor, rows?: RowRange): Promise<Uint8Array> => bytesOf(await file.read(rows));

async function readScales(file: FileTensor, rows?: RowRange): Promise<Float32Array> {
  return widen((await file.read(rows)) as Tensor<FloatDType>).data;
}

function floatEntry(dtype: FloatDType, shape: Shape, values: (tensor: QuantizedTensor) => Float32Array): Entry {
  return { dtype, shape, write: (tensor) => bytesOf(narrow(floats(shape, values(tensor)), dtype)) };
}

export function translated(bytes: Uint8Array, table: Uint8Array): Uint8Array {
  const result = new Uint8Array(bytes.length);
  for (let i = 0; i < bytes.length; i++) result[i] = table[bytes[i]];
  return result;
}

/** Adds `step` to each byte, around the end. */
function shifted(bytes: Uint8Array, step: number): Uint8Array {
  return translated(
    bytes,
    Uint8Array.from({ length: 256 }, (_, byte) => byte + step),
  );
}

function packZeroPoints(zeroPoints: Uint8Array, [rows, groups]: Shape, bits: number): Uint8Array {
  const byGroup = packRows(
    transposeInto(new Uint8Array(rows * groups), zeroPoints, [rows, groups]),
    [groups, rows],
    bits,
  );
  const words = new Int32Array(byGroup.buffer);
  return bytesOf({ data: transposeInto(new Int32Array(words.length), words, [groups, words.length / groups]) });
}

function unpackZeroPoints({ shape, data }: Tensor<"int32">, rows: number, bits: number): Uint8Array {
  const byGroup = bytesOf({ data: transposeInto(new Int32Array(data.length), data, shape) });
  const codes = unpackRows(byGroup, [shape[1], rows], bits);
  return transposeInto(new Uint8Array(codes.length), codes, [shape[1], rows]);
}

/** Zero points are packed down the rows. */
function packedIntegers(format: IntFormat, shape: Shape): Layout {
  const [[rows, columns], { bits }] = [shape, format];
  const groups = groupCount(format, columns);
  const tensors: Layout["tensors"] = {
    _packed: { dtype: "int32", shape: [rows, packedRowBytes(columns, bits) / 4], write: ({ codes }) => codes },
    _scale: floatEntry(format.scaleDType, [rows, groups], ({ scales }) => scales),
    _shape: { dtype: "int64", shape: [2], write: () => bytesOf(int64s([2], shape)) },
  };
  if (!format.symmetric) {
    tensors._zero_point = {
      dtype: "int32",
      shape: [packedRowBytes(rows, bits) / 4, groups],
      write: ({ zeroPoints }) => packZeroPoints(zeroPoints as Uint8Array, [rows, groups], bits),
    };
  }
  return {
    name: "pack-quantized",
    tensors,
    async read(files, range) {
      const zeros = (await files._zero_point?.read()) as Tensor<"int32"> | undefined;
      return {
        codes: await readBytes(files._packed, range),
        scales: await readScales(files._scale, range),
        zeroPoints: zeros && unpackZeroPoints(zeros, rows, bits).subarray(range[0] * groups, range[1] * groups),
      };
    },
  };
}

/** A signed byte for each weight. */
function plainIntegers(format: IntFormat, shape: Shape): Layout {
  const [{ bits }, middle] = [format, middleCode(format.bits)];
  const perGroup = [shape[0], groupCount(format, shape[1])];
  const tensors: Layout["tensors"] = {
    "": { dtype: "int8", shape, write: ({ codes }) => shifted(unpackRows(codes, shape, bits), -middle) },
    _scale: floatEntry(format.scaleDType, perGroup, ({ scales }) => scales),
  };
  if (!format.symmetric)
    tensors._zero_point = {
      dtype: "int8",
      shape: perGroup,
      write: ({ zeroPoints }) => shifted(zeroPoints as Uint8Array, -middle),
    };
  return {
    name: format.inputs ? "int-quantized" : "naive-quantized",
    tensors,
    read: async (files, range) => ({
      codes: packRows(shifted(await readBytes(files[""], range), middle), [range[1] - range[0], shape[1]], bits),
      scales: await readScales(files._scale, range),
      zeroPoints: files._zero_point && shifted(await readBytes(files._zero_point, range), middle),
    }),
  };
}

function e4m3Codes(patterns: Uint8Array, name: string): Uint8Array {
  const codes = translated(patterns, E4M3.codes);
  if (codes.includes(255))
    throw new InputError(`The tensor ${name} holds a NaN. Download or save the checkpoint again.`);
  return codes;
}

function fp8Layout(format: Fp8Format, shape: Shape): Layout {
  const [stored, groups] = [fp8ScaleShape(format, shape), groupCount(format, shape[1])];
  const height = format.per === "tensor" ? shape[0] : (format.groupSize ?? 1);
  const firstRows = ({ scales, tensorScale }: QuantizedTensor): Float32Array =>
    Float32Array.from(
      { length: stored[0] * groups },
      (_, i) => tensorScale ?? scales[(i - (i % groups)) * height + (i % groups)],
    );
  return {
    name: format.inputs ? "float-quantized" : "naive-quantized",
    tensors: {
      "": {
        dtype: "uint8",
        e4m3: true,
        shape,
        write: ({ codes }) => translated(unpackRows(codes, shape, 8), E4M3.patterns),
      },
      _scale: floatEntry(format.scaleDType, stored, firstRows),
    },
    async read(files, [start, end], name) {
      const all = await readScales(files._scale);
      const scaleAt = (i: number): number =>
        all[Math.floor((start + Math.floor(i / groups)) / height) * groups + (i % groups)];
      return {
        codes: packRows(e4m3Codes(await readBytes(files[""], [start, end]), name), [end - start, shape[1]], 8),
        scales: Float32Array.from({ length: (end - start) * groups }, (_, i) => scaleAt(i)),
        tensorScale: format.per === "tensor" ? all[0] : undefined,
      };
    },
  };
}

/** A table for both halves of a byte. */
export const paired = (table: Uint8Array): Uint8Array =>
  Uint8Array.from({ length: 256 }, (_, byte) => table[byte & 15] | (table[byte >> 4] << 4));

function fp4Values([rows, columns]: Shape): Entry {
  return { dtype: "uint8", shape: [rows, columns / 2], write: ({ codes }) => translated(codes, paired(E2M1.patterns)) };
}

const readFp4 = async (file: FileTensor, rows: RowRange): Promise<Uint8Array> =>
  translated(await readBytes(file, rows), paired(E2M1.codes));

/** The tensor's scale is stored as its reciprocal. */
function nvfp4Layout(format: Nvfp4Format, shape: Shape): Layout {
  const groupScales = ({ scales, tensorScale = 1 }: QuantizedTensor): Uint8Array =>
    Uint8Array.from(scales, (scale) => E4M3.patterns[nearestLevel(E4M3, scale / tensorScale)]);
  return {
    name: "nvfp4-pack-quantized",
    tensors: {
      _packed: fp4Values(shape),
      _scale: { dtype: "uint8", e4m3: true, shape: [shape[0], groupCount(format, shape[1])], write: groupScales },
      _global_scale: floatEntry("float32", [1], ({ tensorScale = 1 }) => Float32Array.of(1 / tensorScale)),
    },
    async read(files, rows, name) {
      const tensorScale = 1 / (await readScales(files._global_scale))[0];
      const codes = e4m3Codes(await readBytes(files._scale, rows), `${name}_scale`);
      const scales = new Float32Array(codes).map((code) => E4M3.values[code] * tensorScale);
      return { codes: await readFp4(files._packed, rows), scales, tensorScale };
    },
  };
}

/** A scale is stored as the exponent that it has in float32. */
function mxfp4Layout(format: Mxfp4Format, shape: Shape): Layout {
  const exponents = ({ scales }: QuantizedTensor): Uint8Array =>
    Uint8Array.from(scales, (scale) => 127 + Math.round(Math.log2(scale)));
  return {
    name: "mxfp4-pack-quantized",
    tensors: {
      _packed: fp4Values(shape),
      _scale: { dtype: "uint8", shape: [shape[0], groupCount(format, shape[1])], write: exponents },
    },
    read: async (files, rows) => ({
      codes: await readFp4(files._packed, rows),
      scales: new Float32Array(await readBytes(files._scale, rows)).map((exponent) => 2 ** (exponent - 127)),
    }),
  };
}

export function hasLayout({ kind }: Format): boolean {
  return ["int", "fp8", "nvfp4", "mxfp4"].includes(kind);
}

/** Unless `packed` says otherwise, integers that meet rounded inputs are plain, as vLLM's kernels for them take. */
export function layoutOf(format: Format, shape: Shape, packed = !format.inputs): Layout {
  if (format.kind === "int") return (packed ? packedIntegers : plainIntegers)(format, shape);
  if (format.kind === "fp8") return fp8Layout(format, shape);
  if (format.kind === "nvfp4") return nvfp4Layout(format, shape);
  if (format.kind === "mxfp4") return mxfp4Layout(format, shape);
  throw new TypeError("compressed-tensors has no layout for this format");
}
