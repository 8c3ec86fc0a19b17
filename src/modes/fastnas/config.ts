import { z } from "zod";
import { boundSchema } from "../../search/constraints.js";

const ratios = z.array(z.number().positive().max(1)).min(1);
const divisor = z.int().positive();

/** Model Optimizer says channels of convolutions and features of the rest. Here either does for any layer. */
const ruleKeys = {
  channels_ratio: ratios.optional(),
  channel_divisor: divisor.optional(),
  features_ratio: ratios.optional(),
  feature_divisor: divisor.optional(),
  kernel_size: z.array(z.int().positive()).optional(),
};

const rule = z.strictObject(ruleKeys);

/** A rule that is not under a glob is for every layer of its type. */
const byGlob = z.preprocess(
  (value) => (value === null || Object.keys(value ?? {}).some((key) => key in ruleKeys) ? { "*": value } : value),
  z.record(z.string().min(1), rule.nullable()),
);

export const fastnasSchema = z.strictObject({
  constraints: z.strictObject({ flops: boundSchema, params: boundSchema }).prefault({}),
  channels_ratio: ratios.optional(),
  channel_divisor: z.union([divisor, z.literal("auto")]).default("auto"),
  rules: z.record(z.string(), byGlob).default({}),
  searcher: z.enum(["mip", "binary"]).default("mip"),
  score: z.enum(["closeness", "accuracy"]).default("closeness"),
  scoring_samples: z.int().positive().optional(),
  num_solutions: z.int().positive().default(3),
  refit: z.boolean().default(true),
});

export type FastnasConfig = z.infer<typeof fastnasSchema>;
export type Rule = z.infer<typeof rule>;
