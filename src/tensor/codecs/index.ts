import { GGML_CODECS } from "../ggml/codec.js";
import type { Codec } from "./codec.js";
import { mxfp4, nvfp4 } from "./fp4.js";
import { fp8 } from "./fp8.js";
import { int } from "./int.js";

/** Every number format, by its `kind`. */
const CODECS = {
  int,
  fp8,
  nvfp4,
  mxfp4,
  ...GGML_CODECS,
};

export type Format = Parameters<(typeof CODECS)[keyof typeof CODECS]["describe"]>[0];

export function codecOf({ kind }: Format): Codec<Format> {
  return CODECS[kind] as Codec<Format>;
}
