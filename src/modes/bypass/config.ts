import { z } from "zod";
import { BLOCK_LOSSES } from "../../train/losses.js";
import { trainingKeys } from "../training.js";

export const bypassSchema = z.strictObject({
  ...trainingKeys,
  keys_to_learn: trainingKeys.keys_to_learn.unwrap().default("entire_block"),
  loss: z.enum(BLOCK_LOSSES).default("vectorwise_normalized_mse_loss"),
  inputs: z.enum(["student", "teacher"]).default("student"),
});

export type BypassConfig = z.infer<typeof bypassSchema>;

export const BYPASS_DEFAULTS = { tokens: 1e5, batchTokens: 512, autoScale: 1, validations: 4 };
