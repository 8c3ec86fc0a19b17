import type { Scheme } from "./scheme.js";

function weightsOnly(bits: number): Scheme {
  return {
    groups: "auto",
    // Runtimes cast scales to the model's type, so they are rounded to it before any code is chosen.
    encode: ({ dtype }, grouping) => ({ encoding: { kind: "int", bits, ...grouping, scaleDType: dtype } }),
  };
}

export const INTEGER_SCHEMES: Record<string, Scheme> = {
  w4a16: weightsOnly(4),
  w8a16: weightsOnly(8),
  w8a8: weightsOnly(8),
};
