/** Between a weight and the bytes of its rows in a GGUF file. No code or scale is chosen anew either way. */
import { RunError } from "../../core/errors.js";
import {
  type Encoding,
  floatSource,
  piecesOf,
  readFloats,
  readQuantized,
  type Stored,
  type Weight,
} from "../../model/weight.js";
import { firstNonFinite, narrow } from "../../tensor/float-formats.js";
import { type BlockScales, readCodes, readScales, writeBlocks } from "../../tensor/ggml/blocks.js";
import { blockScalesOf, ggmlFormat, gridOf } from "../../tensor/ggml/codec.js";
import { BLOCK_TYPES, type BlockTypeName } from "../../tensor/ggml/types.js";
import { E2M1 } from "../../tensor/levels.js";
import { type QuantizedTensor, unpackRows, withCodes } from "../../tensor/quantized.js";
import { floats, fromBytes, isFloatDType, type RowRange, type Shape } from "../../tensor/tensor.js";
import { cannotHold } from "../pairs.js";
import type { TensorType } from "./container.js";

const BLOCK_SIZE = 32;
const INTEGER_TYPES: Readonly<Record<number, BlockTypeName>> = { 4: "q4_0", 5: "q5_0", 8: "q8_0" };
const MXFP4 = { kind: "mxfp4", bits: 4, groupSize: BLOCK_SIZE, scaleDType: "float32" } as const;

/** A longer group is a run of blocks with one scale. float16 has the digits of a bfloat16 scale, but not of a float32. */
function typeOf({ encoding, shape }: Weight): TensorType | undefined {
  if (encoding.inputs || encoding.cache || encoding.half) return undefined;
  if (encoding.kind === "float") return encoding.dtype;
  if ("type" in encoding) return encoding.type;
  if (encoding.kind === "mxfp4") return "mxfp4";
  if (encoding.kind !== "int" || !encoding.symmetric || encoding.scaleDType === "float32") return undefined;
  return (encoding.groupSize ?? shape[1]) % BLOCK_SIZE === 0 ? INTEGER_TYPES[encoding.bits] : undefined;
}

export function typeOfWeight(name: string, weight: Weight): TensorType {
  const type = typeOf(weight);
  if (type) return type;
  const error = cannotHold("gguf", name, weight.encoding);
  if (weight.encoding.kind === "int") {
    error.message += " gguf also holds symmetric w4a16 and w8a16 of a 16-bit model, in groups of a multiple of 32.";
  }
  throw error;
}

/** A small weight in float32, with a function applied to each value. */
export function mapWeight(weight: Weight, map: (value: number) => number): Weight {
  const read: Weight["read"] = async (rows) => {
    const { shape, data } = await readFloats(weight, rows);
    return floats(shape, data.map(map));
  };
  return { shape: weight.shape, encoding: { kind: "float", dtype: "float32" }, read };
}

function repeatedScales({ scales, shape }: QuantizedTensor): Float32Array {
  const blocks = (shape[0] * shape[1]) / BLOCK_SIZE;
  return new Float32Array(blocks).map((_, block) => scales[Math.floor(block / (blocks / scales.length))]);
}

function toBlocks(tensor: QuantizedTensor, type: BlockTypeName): Uint8Array {
  const { format, shape } = tensor;
  const codes = unpackRows(tensor.codes, shape, format.bits);
  if (type === "mxfp4")
    return writeBlocks(
      BLOCK_TYPES[type],
      { d: tensor.scales },
      codes.map((code) => E2M1.patterns[code]),
    );
  const scales: BlockScales = "type" in format ? blockScalesOf({ ...tensor, format }) : { d: repeatedScales(tensor) };
  if (firstNonFinite(narrow(floats([scales.d.length], scales.d), "float16")) >= 0) {
    throw new RunError(`A scale is too large for the float16 of ${type}. Use export=[hf].`);
  }
  return writeBlocks(BLOCK_TYPES[type], scales, codes);
}

/** @param type what `typeOfWeight` gave; or any float type */
export async function* weightToBytes(weight: Weight, type: TensorType): AsyncIterable<Uint8Array> {
  if (isFloatDType(type)) yield* floatSource(weight, type).bytes();
  else for (const rows of piecesOf(weight)) yield toBlocks(await readQuantized(weight, rows), type);
}

function fromBlocks(type: BlockTypeName, shape: Shape, bytes: Uint8Array): Stored {
  const [scales, codes] = [readScales(BLOCK_TYPES[type], bytes), readCodes(BLOCK_TYPES[type], bytes)];
  if (type !== "mxfp4") return withCodes(gridOf(ggmlFormat(type, "float32"), shape, scales), codes);
  return withCodes(
    { format: MXFP4, shape, scales: scales.d },
    codes.map((pattern) => E2M1.codes[pattern]),
  );
}

function encodingOf(type: TensorType): Encoding {
  if (isFloatDType(type)) return { kind: "float", dtype: type };
  return type === "mxfp4" ? MXFP4 : ggmlFormat(type, "float32");
}

export function weightFromBytes(
  type: TensorType,
  shape: Shape,
  readRows: (rows: RowRange) => Promise<Uint8Array>,
): Weight {
  return {
    shape,
    encoding: encodingOf(type),
    async read(rows = [0, shape[0]]) {
      const [own, bytes] = [shape.with(0, rows[1] - rows[0]), await readRows(rows)];
      return isFloatDType(type) ? fromBytes(type, own, bytes) : fromBlocks(type, own, bytes);
    },
  };
}
