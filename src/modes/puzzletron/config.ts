import { z } from "zod";
import { constraintsSchema } from "../../search/constraints.js";
import { bypassSchema } from "../bypass/config.js";
import { schemeSchema } from "../quantize/config.js";
import { METRIC_NAMES } from "./metrics.js";

/** The name of a scheme. */
export type Precision = string;

/** This one leaves a sub-block in the model's own float type, whichever that is. */
export const FLOAT_PRECISION: Precision = "bf16";

export const puzzletronSchema = z.strictObject({
  constraints: constraintsSchema.prefault({}),
  search: z
    .array(z.enum(["shape", "precision"]))
    .min(1)
    .optional(),
  ffn_sizes: z.array(z.int().positive()).optional(),
  kv_heads: z.array(z.int().positive()).optional(),
  experts: z.array(z.int().positive()).optional(),
  no_op: z.boolean().default(true),
  linear: z.boolean().default(true),
  bypass: z.preprocess((value) => (value === true ? {} : value || undefined), bypassSchema.optional()),
  precisions: z.array(schemeSchema).min(1).optional(),
  ends: z.union([z.boolean(), z.literal("auto")]).default("auto"),
  group_size: z.union([z.int().positive(), z.enum(["auto", "channel"])]).default("auto"),
  scoring: z.enum(["estimate", "exact"]).default("estimate"),
  metric: z.enum(METRIC_NAMES).default("kl_div"),
  scoring_tokens: z.int().positive().default(4096),
  checked_candidates: z.int().min(0).default(8),
  num_solutions: z.int().positive().default(3),
  minimal_diversity: z.int().positive().optional(),
  batch_size: z.int().positive().default(1),
  prefill_seq_len: z.int().positive().optional(),
  generation_seq_len: z.int().positive().optional(),
});

export type PuzzletronConfig = z.infer<typeof puzzletronSchema>;
