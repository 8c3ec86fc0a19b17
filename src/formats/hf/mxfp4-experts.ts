/**
 * gpt-oss's own quantization, `quant_method: "mxfp4"`. A stacked tensor of experts becomes `_blocks`
 * (`[experts, out, in / 32, 16]`, two E2M1 values to a byte) and `_scales` (`[experts, out, in / 32]`, exponents).
 * Here that pair is one weight `[experts, out, in]`, which reads as the rows of the experts asked for.
 */
import { InputError, UnsupportedError } from "../../core/errors.js";
import type { JsonObject } from "../../core/json.js";
import type { ConfigReader } from "../../model/families/config-reader.js";
import type { LanguageModel } from "../../model/language-model.js";
import { weightsOf } from "../../model/model.js";
import { type Encoding, piecesOf, placeholder, readQuantized, type Weight } from "../../model/weight.js";
import { MXFP4_GROUP } from "../../tensor/codecs/fp4.js";
import { E2M1 } from "../../tensor/levels.js";
import type { Format, QuantizedTensor } from "../../tensor/quantized.js";
import { bytesOf, type Shape, sameShape, type TensorSource } from "../../tensor/tensor.js";
import type { FileTensor } from "../safetensors.js";
import { paired, translated } from "./layouts.js";

const FORMAT: Format = { kind: "mxfp4", bits: 4, groupSize: MXFP4_GROUP, scaleDType: "bfloat16" };
const EXPONENT_BIAS = 127;
const STACKED = /\.mlp\.experts\.(gate_up|down)_proj$/;

const [TO_CODES, TO_PATTERNS] = [E2M1.codes, E2M1.patterns].map(paired);

export function hasMxfp4Experts(config: ConfigReader): boolean {
  return (
    config.values.model_type === "gpt_oss" && config.section("quantization_config").values.quant_method === "mxfp4"
  );
}

/** Whether stacked experts can be stored in this encoding. */
export function isPlainMxfp4(encoding: Encoding): boolean {
  return encoding.kind === "mxfp4" && !encoding.inputs;
}

function shapesOf([experts, outputs, inputs]: Shape): Record<"_blocks" | "_scales", Shape> {
  const groups = [experts, outputs, inputs / MXFP4_GROUP];
  return { _blocks: [...groups, MXFP4_GROUP / 2], _scales: groups };
}

/**
 * Undefined unless the config stores the weight `name` so. With no `take`, it has no values.
 * @param floatShape `[experts, in, out]`
 */
export function openMxfp4Experts(
  config: ConfigReader,
  name: string,
  floatShape: Shape,
  take?: (name: string) => FileTensor,
): Weight | undefined {
  if (!STACKED.test(name) || !hasMxfp4Experts(config)) return undefined;
  const [experts, inputs, outputs] = floatShape;
  const shape = [experts, outputs, inputs];
  if (!take) return placeholder(shape, FORMAT);
  const [blocks, scales] = Object.entries(shapesOf(shape)).map(([suffix, expected]) => {
    const tensor = take(name + suffix);
    if (tensor.dtype === "uint8" && sameShape(tensor.shape, expected)) return tensor;
    throw new InputError(
      `The tensor ${name}${suffix} is ${tensor.dtype} [${tensor.shape}], but config.json implies uint8 [${expected}]. ` +
        "Use the config.json that was saved with these weights.",
    );
  });
  return {
    shape,
    encoding: FORMAT,
    read: async (rows = [0, experts]) => ({
      format: FORMAT,
      shape: [(rows[1] - rows[0]) * outputs, inputs],
      codes: translated(bytesOf(await blocks.read(rows)), TO_CODES),
      scales: Float32Array.from(bytesOf(await scales.read(rows)), (exponent) => 2 ** (exponent - EXPONENT_BIAS)),
    }),
  };
}

/** Undefined for any other weight. */
export function mxfp4ExpertTensors(name: string, weight: Weight): [string, TensorSource][] | undefined {
  if (!STACKED.test(name) || weight.encoding.kind === "float") return undefined;
  const encoders = {
    _blocks: ({ codes }: QuantizedTensor) => translated(codes, TO_PATTERNS),
    _scales: ({ scales }: QuantizedTensor) =>
      Uint8Array.from(scales, (scale) => Math.round(Math.log2(scale)) + EXPONENT_BIAS),
  };
  return (["_blocks", "_scales"] as const).map((suffix) => [
    name + suffix,
    {
      dtype: "uint8",
      shape: shapesOf(weight.shape)[suffix],
      async *bytes() {
        for (const rows of piecesOf(weight)) yield encoders[suffix](await readQuantized(weight, rows));
      },
    },
  ]);
}

/**
 * The `quantization_config` of a model with such experts, and undefined for any other.
 * @param stored as `asStored` gives it
 */
export function mxfp4ExpertsConfig(stored: LanguageModel): JsonObject | undefined {
  const weights = [...weightsOf(stored)];
  if (!weights.some(([name, { encoding }]) => STACKED.test(name) && encoding.kind !== "float")) return undefined;
  const odd = weights.find(([name, { encoding }]) =>
    STACKED.test(name) ? encoding.kind === "float" : encoding.kind !== "float" || encoding.cache,
  );
  if (odd) {
    throw new UnsupportedError(
      `gpt-oss's layout has every expert in mxfp4 and all else in floats, so the hf export cannot hold ${odd[0]} as it is. ` +
        "Quantize all experts and nothing else, with quantize.ignore=[lm_head,self_attn].",
    );
  }
  return {
    quant_method: "mxfp4",
    modules_to_not_convert: ["model.layers.*.self_attn", "model.layers.*.mlp.router", "model.embed_tokens", "lm_head"],
  };
}
