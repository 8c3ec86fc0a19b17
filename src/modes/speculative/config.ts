import { z } from "zod";
import { MOST_GUESSES } from "../../formats/draft/config.js";
import { trainingKeys } from "../training.js";

const { keys_to_learn: _, micro_batch_size: __, ...keys } = trainingKeys;
const size = z.int().positive();

export const speculativeSchema = z.strictObject({
  method: z.enum(["eagle3", "dflash"]).default("eagle3"),
  ...keys,

  responses: z.enum(["auto", "given", "generated"]).default("auto"),
  generated_tokens: keys.training_tokens,
  response_tokens: z.int().min(2).optional(),
  temperature: z.number().min(0).default(0),
  hidden_states: z.enum(["dump", "online"]).default("dump"),

  taps: z.array(z.int().min(0)).min(1).optional(),
  ffn_size: size.optional(),
  steps: size.max(MOST_GUESSES).optional(),
  draft_vocab_size: size.optional(),
  block_size: z.int().min(2).max(MOST_GUESSES).optional(),
  layers: size.optional(),
  mask_token_id: z.int().min(0).optional(),

  anchors: size.optional(),
  loss_decay: z.number().positive().max(1).optional(),
  label_temperature: z.number().min(0).default(0.5),

  evaluation_prompts: size.default(32),
  max_new_tokens: z.int().min(2).default(128),
  min_acceptance: z.number().min(1).nullish(),
});

export type SpeculativeConfig = z.infer<typeof speculativeSchema>;

export const DEFAULT_TRAINING_TOKENS = 2e6;

/** Writing a token costs about as much as training on it a few times. */
const PASSES = 4;

/** How many tokens the samples are to have, where the model writes them. */
export function generatedTokens(config: SpeculativeConfig): number {
  return config.generated_tokens ?? Math.ceil((config.training_tokens ?? DEFAULT_TRAINING_TOKENS) / PASSES);
}

/** Attention's cost passes that of the rest at a length near the hidden size. */
export function responseTokens(config: SpeculativeConfig, hiddenSize: number): number {
  return config.response_tokens ?? Math.max(128, Math.min(512, hiddenSize));
}

/** How many tokens of a file can be of use. Undefined: all. */
export function usableTokens(config: SpeculativeConfig): number | undefined {
  return config.epochs ? undefined : (config.training_tokens ?? DEFAULT_TRAINING_TOKENS);
}
