import { FLOAT_SCHEMES } from "./floats.js";
import { GGML_SCHEMES } from "./ggml.js";
import { INTEGER_SCHEMES } from "./integer.js";
import type { Scheme } from "./scheme.js";

/** Every scheme, by the name that `quantize.scheme` takes. */
export const SCHEMES: Readonly<Record<string, Scheme>> = {
  ...INTEGER_SCHEMES,
  ...FLOAT_SCHEMES,
  ...GGML_SCHEMES,
};

export const SCHEME_NAMES = Object.keys(SCHEMES);
