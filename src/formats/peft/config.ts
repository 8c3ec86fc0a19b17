/** A PEFT folder's adapter_config.json. */
import { join } from "node:path";
import { z } from "zod";
import { InputError, UnsupportedError } from "../../core/errors.js";
import { isObject, readJsonObject } from "../../core/json.js";

const schema = z.object({
  r: z.int().positive().default(8),
  lora_alpha: z.number().default(8),
  use_rslora: z.boolean().default(false),
  use_dora: z.boolean().default(false),
  rank_pattern: z.record(z.string(), z.int().positive()).default({}),
  alpha_pattern: z.record(z.string(), z.number()).default({}),
  modules_to_save: z.array(z.string()).default([]),
  ensure_weight_tying: z.boolean().default(false),
});

export type LoraConfig = z.infer<typeof schema>;

/** These change what the tensors mean. PEFT names each new variant `use_x` or `x_config`, so unknown ones are caught too. */
const VARIANT =
  /^use_|_config$|^(layer_replication|target_parameters|trainable_token_indices|alora_invocation_tokens)$/;
const HARMLESS = ["use_rslora", "use_dora", "eva_config", "runtime_config"];

/** The others (PiSSA, OLoRA, CorDA, LoftQ...) take the adapter's first values out of the base model's weights. */
const PLAIN_INITS: readonly unknown[] = [true, false, "gaussian", "eva", "orthogonal"];

const MERGE_THERE = "Merge it with PEFT's merge_and_unload(), and give the result as the model.";

function isSet(value: unknown): boolean {
  return Array.isArray(value) || isObject(value) ? Object.keys(value).length > 0 : Boolean(value);
}

export function unsupportedAdapter(folder: string, what: string): UnsupportedError {
  return new UnsupportedError(`The adapter ${folder} uses ${what}, which mtcli cannot merge. ${MERGE_THERE}`);
}

export async function readLoraConfig(folder: string): Promise<LoraConfig> {
  const file = join(folder, "adapter_config.json");
  const values = await readJsonObject(file);
  if (!values) throw new InputError(`There is no ${file}. Give as adapter a folder on this disk that PEFT saved.`);
  const given = Object.fromEntries(Object.entries(values).filter(([, value]) => value !== null));
  if (given.peft_type !== "LORA") throw unsupportedAdapter(folder, `the peft_type ${given.peft_type}`);
  if ((given.task_type ?? "CAUSAL_LM") !== "CAUSAL_LM")
    throw unsupportedAdapter(folder, `the task_type ${given.task_type}`);
  if (!PLAIN_INITS.includes(given.init_lora_weights ?? true)) {
    throw unsupportedAdapter(folder, `init_lora_weights=${given.init_lora_weights}`);
  }
  const variant = Object.keys(given).find((key) => VARIANT.test(key) && !HARMLESS.includes(key) && isSet(given[key]));
  if (variant) throw unsupportedAdapter(folder, variant);
  const { data, error } = schema.safeParse(given);
  if (error)
    throw new InputError(
      `${file}: ${error.issues[0].path.join(".")}: ${error.issues[0].message}. Save the adapter again.`,
    );
  return data;
}

/** The value of the first pattern that matches the module's name, or its end from a dot on. */
function byPattern(patterns: Record<string, number>, module: string): number | undefined {
  const matches = (pattern: string): boolean => {
    try {
      return new RegExp(`^(.*\\.)?(${pattern})$`).test(module);
    } catch {
      throw new UnsupportedError(
        `JavaScript cannot read the adapter's pattern ${pattern}. Name the modules plainly in adapter_config.json.`,
      );
    }
  };
  return Object.entries(patterns).find(([pattern]) => matches(pattern))?.[1];
}

export function rankAndScale(config: LoraConfig, module: string): { rank: number; scale: number } {
  const rank = byPattern(config.rank_pattern, module) ?? config.r;
  const alpha = byPattern(config.alpha_pattern, module) ?? config.lora_alpha;
  return { rank, scale: alpha / (config.use_rslora ? Math.sqrt(rank) : rank) };
}
