/** The bodies of OpenAI's requests. Unknown fields are ignored; known ones that mtcli cannot honour are refused. */
import { z } from "zod";
import { isObject } from "../core/json.js";
import { HttpError } from "./errors.js";

export const MAX_CHOICES = 64;
const MAX_LOGPROBS = 100;

const penalty = z.number().min(-2).max(2).default(0);
const topCount = z.int().min(0).max(MAX_LOGPROBS);
const stopString = z.string().max(1000);

const common = z.object({
  model: z.string().optional(),
  max_tokens: z.int().min(0).optional(),
  n: z.int().min(1).max(MAX_CHOICES).default(1),
  temperature: z.number().min(0).default(1),
  top_p: z.number().min(0).max(1).optional(),
  top_k: z.int().min(-1).optional(),
  min_p: z.number().min(0).max(1).optional(),
  seed: z.number().optional(),
  stop: z.union([stopString, z.array(stopString).max(16)], "give a string, or a list of up to 16").default([]),
  logit_bias: z.record(z.string().regex(/^\d+$/), z.number().min(-100).max(100)).default({}),
  presence_penalty: penalty,
  frequency_penalty: penalty,
  stream: z.boolean().default(false),
  stream_options: z.object({ include_usage: z.boolean().nullish() }).optional(),
});

const ids = z.array(z.int());

export const completionSchema = common.extend({
  prompt: z.union(
    [z.string(), ids, z.array(z.string()), z.array(ids)],
    "give a string, a list of token ids, or a list of either",
  ),
  echo: z.boolean().default(false),
  logprobs: topCount.optional(),
  // These two are vLLM's.
  return_token_ids: z.boolean().default(false),
  return_tokens_as_token_ids: z.boolean().default(false),
});

const textParts = z.array(z.object({ type: z.literal("text"), text: z.string() }));

const message = z.looseObject({
  role: z.string().transform((role) => (role === "developer" ? "system" : role)),
  content: z
    .union([z.string(), textParts], "give a string, or parts of the type text")
    .nullish()
    .transform((content) => (Array.isArray(content) ? content.map(({ text }) => text).join("\n") : (content ?? ""))),
});

export const chatSchema = common.extend({
  messages: z.array(message).min(1),
  max_completion_tokens: z.int().min(0).optional(),
  logprobs: z.boolean().default(false),
  top_logprobs: topCount.optional(),
  chat_template_kwargs: z.record(z.string(), z.unknown()).optional(),
});

export type CommonRequest = z.infer<typeof common>;

/** Each with the test for a value that asks for nothing. */
const UNSUPPORTED: Record<string, (value: unknown) => boolean> = {
  tools: (value) => Array.isArray(value) && value.length === 0,
  functions: (value) => Array.isArray(value) && value.length === 0,
  response_format: (value) => isObject(value) && value.type === "text",
  suffix: (value) => value === "",
  best_of: (value) => value === 1,
  repetition_penalty: (value) => value === 1,
};

export function parseRequest<Schema extends z.ZodType>(schema: Schema, body: unknown): z.infer<Schema> {
  if (!isObject(body)) throw new HttpError(400, "Send a JSON object, with Content-Type: application/json.");
  const given = Object.fromEntries(Object.entries(body).filter(([, value]) => value !== null));
  for (const [name, harmless] of Object.entries(UNSUPPORTED)) {
    if (name in given && !harmless(given[name])) {
      throw new HttpError(400, `mtcli serve does not support ${name}. Leave it out.`, "unsupported_parameter", name);
    }
  }
  const result = schema.safeParse(given);
  if (result.success) return result.data;
  const [issue] = result.error.issues;
  throw new HttpError(400, `${issue.path.join(".")}: ${issue.message}.`, null, issue.path.join("."));
}
