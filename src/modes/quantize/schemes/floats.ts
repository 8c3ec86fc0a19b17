/** FP8 and the two 4-bit floats. */
import { MXFP4_GROUP, NVFP4_GROUP } from "../../../tensor/codecs/fp4.js";
import type { Fp8Format } from "../../../tensor/codecs/fp8.js";
import { inputsOf, type Layer, type Scheme } from "./scheme.js";

function fp8(layer: Layer, per: "tensor" | "channel" | number): Fp8Format {
  return {
    kind: "fp8",
    bits: 8,
    groupSize: typeof per === "number" ? per : null,
    per: typeof per === "number" ? "block" : per,
    scaleDType: layer.dtype,
    ...inputsOf(layer, { type: "fp8", per: per === "channel" ? "token" : per }),
  };
}

function fp4(kind: "nvfp4" | "mxfp4", groupSize: number, roundsInputs: boolean): Scheme {
  return {
    width: { required: groupSize, preferred: groupSize },
    encode: (layer) => ({
      encoding: {
        kind,
        bits: 4,
        groupSize,
        scaleDType: layer.dtype,
        ...(roundsInputs && inputsOf(layer, { type: kind })),
      },
    }),
  };
}

export const FLOAT_SCHEMES: Record<string, Scheme> = {
  fp8: { encode: (layer) => ({ encoding: fp8(layer, "tensor") }) },
  fp8_dynamic: { encode: (layer) => ({ encoding: fp8(layer, "channel") }) },
  fp8_block: {
    groups: "auto",
    encode: (layer, { groupSize }) => ({
      encoding: fp8(layer, groupSize ?? "channel"),
      note:
        groupSize && groupSize !== 128
          ? `GPU kernels take blocks of 128, and these get blocks of ${groupSize}`
          : undefined,
    }),
  },
  nvfp4: fp4("nvfp4", NVFP4_GROUP, true),
  nvfp4a16: fp4("nvfp4", NVFP4_GROUP, false),
  mxfp4: fp4("mxfp4", MXFP4_GROUP, true),
  mxfp4a16: fp4("mxfp4", MXFP4_GROUP, false),
};
