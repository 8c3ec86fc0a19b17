import { UnsupportedError } from "../core/errors.js";
import { describeEncoding, type Encoding } from "../model/weight.js";

const PAIRS = [
  "hf holds w2a16, w3a16, w4a16, w8a16, w4a8, w8a8, the fp8, nvfp4 and mxfp4 schemes, and a quantized KV cache",
  "modelopt holds fp8, fp8_dynamic, nvfp4, nvfp4a16, w4a16 in symmetric groups, and an fp8 KV cache",
  "onnx holds w2a16, w4a16, w8a16, q4f16 and q8",
  "gguf holds llama.cpp's types, such as q4_0, iq4_nl and q4_k_m",
];

/** The refusal of an export that has no layout for this encoding. */
export function cannotHold(format: string, name: string, encoding: Encoding): UnsupportedError {
  const extras = [encoding.half && "float16 arithmetic", encoding.cache && `an ${encoding.cache} KV cache`];
  const what = [describeEncoding(encoding), ...extras.filter(Boolean)].join(" with ");
  return new UnsupportedError(
    `The ${format} export cannot hold ${name} as ${what}. Change export or quantize.scheme: ${PAIRS.join("; ")}.`,
  );
}
