import { UnsupportedError } from "../../core/errors.js";
import { derivedSource, type Weight } from "../../model/weight.js";
import { narrow } from "../../tensor/float-formats.js";
import { groupCount, type IntFormat, packedRowBytes, packRows, type QuantizedTensor } from "../../tensor/quantized.js";
import { bytesOf, type FloatDType, floats, type TensorSource } from "../../tensor/tensor.js";

export const MATMUL_NBITS = "com.microsoft.MatMulNBits";

/** ONNX Runtime's kernels have these. Some releases accept a larger block, and then give zeros. */
const BLOCK_SIZES = [16, 32, 64, 128, 256];

export interface MatMulNBits {
  attributes: Record<"K" | "N" | "bits" | "block_size", number>;
  /** The node's inputs after the first, in order, by what follows the weight's name. */
  tensors: Record<string, TensorSource>;
}

/** The operator has no scale per channel, so such a scale is repeated for each block of its row. */
function blockSizeOf(name: string, { groupSize }: IntFormat, columns: number): number {
  if (groupSize === null) return [128, 64].find((size) => columns % size === 0) ?? 32;
  if (BLOCK_SIZES.includes(groupSize)) return groupSize;
  throw new UnsupportedError(
    `The onnx export cannot hold ${name} with groups of ${groupSize}: ONNX Runtime's MatMulNBits is right only for ` +
      `${BLOCK_SIZES.join(", ")}. Set quantize.group_size to one of these or to channel, or use export=[hf].`,
  );
}

export function toMatMulNBits(
  name: string,
  weight: Weight,
  format: IntFormat,
  dtype: FloatDType = "float32",
): MatMulNBits {
  const [rows, columns] = weight.shape;
  const { bits } = format;
  const blockSize = blockSizeOf(name, format, columns);
  const blocks = Math.ceil(columns / blockSize);
  const blockBytes = (blockSize * bits) / 8;
  const zeroBytes = Math.ceil((blocks * bits) / 8);

  const perBlock = <T extends Float32Array | Uint8Array>(perGroup: T, target: T): T => {
    if (groupCount(format, columns) === blocks) return perGroup;
    for (let row = 0; row < rows; row++) target.fill(perGroup[row], row * blocks, (row + 1) * blocks);
    return target;
  };
  // The bits lie in the same order as ours; only a row's padding can differ.
  const paddedCodes = ({ codes }: QuantizedTensor): Uint8Array => {
    const [from, to] = [packedRowBytes(columns, bits), blocks * blockBytes];
    if (from === to) return codes;
    const padded = new Uint8Array(rows * to);
    for (let row = 0; row < rows; row++) padded.set(codes.subarray(row * from, (row + 1) * from), row * to);
    return padded;
  };

  const tensors: Record<string, TensorSource> = {
    _packed: derivedSource(weight, { dtype: "uint8", shape: [rows, blocks, blockBytes] }, paddedCodes),
    _scale: derivedSource(weight, { dtype, shape: [rows, blocks] }, ({ scales }) =>
      bytesOf(narrow(floats([rows, blocks], perBlock(scales, new Float32Array(rows * blocks))), dtype)),
    ),
  };
  if (!format.symmetric) {
    tensors._zero_point = derivedSource(weight, { dtype: "uint8", shape: [rows, zeroBytes] }, ({ zeroPoints }) =>
      packRows(perBlock(zeroPoints as Uint8Array, new Uint8Array(rows * blocks)), [rows, blocks], bits, zeroBytes),
    );
  }
  return { attributes: { K: columns, N: rows, bits, block_size: blockSize }, tensors };
}

/** Layers of one format and one input, as one product whose outputs are theirs in order. */
export function stackedMatMulNBits(layers: readonly MatMulNBits[]): MatMulNBits {
  const [{ attributes, tensors }] = layers;
  const rows = layers.reduce((sum, layer) => sum + layer.attributes.N, 0);
  const stacked = Object.entries(tensors).map(([suffix, { dtype, shape }]): [string, TensorSource] => [
    suffix,
    {
      dtype,
      shape: shape.with(0, rows),
      async *bytes() {
        for (const layer of layers) yield* layer.tensors[suffix].bytes();
      },
    },
  ]);
  return { attributes: { ...attributes, N: rows }, tensors: Object.fromEntries(stacked) };
}
