import { z } from "zod";
import { patternsSchema } from "../patterns.js";
import { SCHEME_NAMES } from "./schemes/index.js";

export const schemeSchema = z.enum(SCHEME_NAMES);

/** True takes the scheme of the other layers. */
const end = z.union([z.boolean(), schemeSchema]);

/** compressed-tensors writes null for one scale per channel, and GPTQ's tools write -1. */
const groupSize = z.preprocess(
  (value) => (value === null || value === -1 ? "channel" : value),
  z.union([z.int().positive(), z.enum(["auto", "channel"])]),
);

const override = z.preprocess(
  (value) => (typeof value === "string" ? { scheme: value.toLowerCase() } : value),
  z.strictObject({
    scheme: schemeSchema.optional(),
    group_size: groupSize.optional(),
    symmetric: z.boolean().optional(),
  }),
);

export const quantizeSchema = z.strictObject({
  scheme: schemeSchema.default("w4a16"),
  group_size: groupSize.default("auto"),
  symmetric: z.boolean().default(true),
  ignore: patternsSchema.optional(),
  embedding: end.optional(),
  head: end.optional(),
  kv_cache: z.enum(["fp8", "int8"]).optional(),
  overrides: z.record(z.string().min(1), override).default({}),
  algorithm: z.enum(["gptq", "rtn", "awq", "smoothquant"]).default("gptq"),
  alpha: z.number().min(0).max(1).optional(),
  refit: z.boolean().optional(),
  damping: z.number().min(0).max(10).optional(),
  refit_damping: z.number().min(0).max(10).optional(),
  scale_search: z.boolean().optional(),
  sweeps: z.int().min(0).max(100).optional(),
  products: z.enum(["auto", "float"]).optional(),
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
  /** Of a sparse model: a weight that is exactly zero stays so. */
  keep_zeros?: boolean;
}

const DAMPINGS = { rounding: 0.15, refit: 1 };

/** Under FP8 most of the error is the inputs' rounding, a noise that the refit cannot predict and must not learn. */
const FP8_DAMPINGS = { rounding: 0.05, refit: 16 };

/** Without the refit, the defaults are those of the GPTQ paper. */
export function methodOf(config: QuantizeConfig, calibrationTokens: number): Method {
  const gptq = config.algorithm !== "rtn";
  const refit = gptq && (config.refit ?? true);
  const usual = config.scheme.startsWith("fp8") ? FP8_DAMPINGS : DAMPINGS;
  return {
    algorithm: config.algorithm,
    refit,
    damping: gptq ? (config.damping ?? (refit ? usual.rounding : 0.01)) : 0,
    // The more tokens, the less a refit can overfit them.
    refit_damping: refit ? (config.refit_damping ?? usual.refit * Math.min(2, 64 / Math.sqrt(calibrationTokens))) : 0,
    scale_search: config.scale_search ?? refit,
    sweeps: gptq ? (config.sweeps ?? (refit ? 2 : 0)) : 0,
  };
}

/** For the plan of a language model: the keys that are set and have no effect. */
export function idleKeyNotes(config: QuantizeConfig, { algorithm }: Method): string[] {
  const idle = (subject: string, keys: readonly (keyof QuantizeConfig)[]): string[] => {
    const given = keys.filter((key) => config[key]);
    return given.length > 0 ? [`${subject} does not use quantize.${given.join(", quantize.")}.`] : [];
  };
  const ofGptq = algorithm === "rtn" ? (["refit", "damping", "refit_damping", "sweeps", "products"] as const) : [];
  return [
    ...idle(algorithm, algorithm === "smoothquant" ? [] : [...ofGptq, "alpha"]),
    ...idle("A language model", ["calibrator", "percentile", "activation_type", "bias_correction"]),
  ];
}
