import type { Roundings } from "../../../tensor/codecs/codec.js";
import { inputsOf, type Scheme } from "./scheme.js";

function integers(bits: number, inputs?: Roundings["inputs"]): Scheme {
  return {
    groups: "auto",
    encode: (layer, grouping) => ({
      // Runtimes cast scales to the model's type, so they are rounded to it before any code is chosen.
      encoding: { kind: "int", bits, ...grouping, scaleDType: layer.dtype, ...inputsOf(layer, inputs) },
    }),
  };
}

const PER_TOKEN = { type: "int8", per: "token" } as const;

export const INTEGER_SCHEMES: Record<string, Scheme> = {
  w2a16: integers(2),
  w3a16: integers(3),
  w4a16: integers(4),
  w8a16: integers(8),
  w4a8: integers(4, PER_TOKEN),
  w8a8: { ...integers(8, PER_TOKEN), groups: "channel" },
  // The next two have the names of transformers.js.
  q4f16: {
    groups: "auto",
    encode: (_, grouping) => ({ encoding: { kind: "int", bits: 4, ...grouping, scaleDType: "float16", half: true } }),
  },
  q8: { ...integers(8), quantizesEnds: true },
};
