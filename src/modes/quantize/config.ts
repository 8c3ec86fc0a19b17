import { z } from "zod";

export const SCHEME_BITS = { w4a16: 4, w8a16: 8, w8a8: 8 } as const;

const scheme = z.preprocess(
  (value) => (typeof value === "string" ? value.toLowerCase() : value),
  z.enum(["w4a16", "w8a16", "w8a8"]),
);

/** compressed-tensors writes null for one scale per channel, and GPTQ's tools write -1. */
const groupSize = z.preprocess(
  (value) => (value === null || value === -1 ? "channel" : value),
  z.union([z.int().positive(), z.enum(["auto", "channel"])]),
);

const override = z.preprocess(
  (value) => (typeof value === "string" ? { scheme: value } : value),
  z.strictObject({ scheme: scheme.optional(), group_size: groupSize.optional(), symmetric: z.boolean().optional() }),
);

export const quantizeSchema = z.strictObject({
  scheme: scheme.default("w4a16"),
  group_size: groupSize.default("auto"),
  symmetric: z.boolean().default(true),
  ignore: z
    .preprocess((value) => (typeof value === "string" ? [value] : value), z.array(z.string().min(1)))
    .default(["lm_head"]),
  overrides: z.record(z.string().min(1), override).default({}),
  algorithm: z.enum(["gptq", "rtn"]).default("gptq"),
  refit: z.boolean().optional(),
  damping: z.number().min(0).max(10).optional(),
  refit_damping: z.number().min(0).max(10).optional(),
  scale_search: z.boolean().optional(),
  sweeps: z.int().min(0).max(100).optional(),
  calibrator: z.enum(["minmax", "percentile", "mse"]).optional(),
  percentile: z.number().gt(50).max(100).optional(),
  activation_type: z.enum(["uint8", "int8"]).optional(),
  bias_correction: z.boolean().optional(),
});

export type QuantizeConfig = z.infer<typeof quantizeSchema>;

/** How weights are rounded, with the defaults that depend on other keys filled in. */
export interface Method {
  algorithm: QuantizeConfig["algorithm"];
  refit: boolean;
  damping: number;
  refit_damping: number;
  scale_search: boolean;
  sweeps: number;
}

/** Without the refit, the defaults are those of the GPTQ paper. */
export function methodOf(config: QuantizeConfig, calibrationTokens: number): Method {
  const gptq = config.algorithm === "gptq";
  const refit = gptq && (config.refit ?? true);
  return {
    algorithm: config.algorithm,
    refit,
    damping: gptq ? (config.damping ?? (refit ? 0.15 : 0.01)) : 0,
    // The more tokens, the less a refit can overfit them.
    refit_damping: refit ? (config.refit_damping ?? Math.min(2, 64 / Math.sqrt(calibrationTokens))) : 0,
    scale_search: config.scale_search ?? refit,
    sweeps: gptq ? (config.sweeps ?? (refit ? 2 : 0)) : 0,
  };
}
