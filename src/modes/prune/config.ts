import { z } from "zod";
import { amountOrShare } from "../../core/quantity-schemas.js";

const SIZE_HELP = 'give a whole number, or the share to keep, such as "75%"';

/** How many to keep: a count, or a percentage of what there is. */
const size = amountOrShare((count) => Number.isInteger(count) && count >= 0, SIZE_HELP);

/** In a list, null leaves that layer as it is, and 0 or "none" removes its sub-block. */
const perLayer = z.union(
  [size, z.array(z.preprocess((value) => (value === "none" ? 0 : value), size.nullable()))],
  `${SIZE_HELP}, or a list of those with one for each layer`,
);

const MERGING_INITS = ["AverageKV", "FirstKV", "RandomKV", "RandomBlock", "PruneKVHeads"] as const;

export const pruneSchema = z.strictObject({
  ffn_size: perLayer.optional(),
  kv_heads: perLayer.optional(),
  heads: perLayer.optional(),
  experts: perLayer.optional(),
  hidden_size: size.optional(),
  depth: size.optional(),
  drop_layers: z.array(z.int().min(0)).optional(),
  linear_attention: z.array(z.int().min(0)).optional(),
  linear_ffn: z.array(z.int().min(0)).optional(),
  attention_layers: size.optional(),
  ffn_layers: size.optional(),
  importance: z.enum(["hessian", "independent", "iterative", "gradient"]).default("hessian"),
  expert_importance: z.enum(["mse", "ranked_choice"]).optional(),
  scale_by_magnitude: z.boolean().default(false),
  ffn_init: z.enum(["PruneByActivationsLog", "Truncate", "Random", "CopyAsIs"]).default("PruneByActivationsLog"),
  scale_pruned_weights: z.boolean().default(false),
  kv_init: z.enum(["DropGroups", ...MERGING_INITS, "Degrouping", "CopyAsIs"]).default("DropGroups"),
  refit: z.boolean().default(true),
  damping: z.number().min(0).max(10).optional(),
});

export type PruneConfig = z.infer<typeof pruneSchema>;
export type Size = z.infer<typeof size>;
