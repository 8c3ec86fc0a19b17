/** The JSON Lines files of `collect-base` and `collect-quant`. `format_version`, `token_ids` and `top_k` are mtcli's own. */
import { createReadStream } from "node:fs";
import { createInterface } from "node:readline";
import { z } from "zod";
import { InputError, messageOf } from "../../core/errors.js";
import { statIfThere, writeWhole } from "../../core/files.js";
import { isObject } from "../../core/json.js";
import { idOfName } from "./replies.js";
import type { Naming, TopList } from "./side.js";

const RECORD_VERSION = 1;

const head = z.object({ prompt_idx: z.int().min(0), format_version: z.int().max(RECORD_VERSION).optional() });

const skippedSchema = head.extend({ skipped: z.literal(true), reason: z.string() });

const isTopList = (value: unknown): boolean =>
  isObject(value) && Object.values(value).every((logprob) => logprob === null || typeof logprob === "number");

const scoredSchema = head
  .extend({
    prompt: z.string().optional(),
    gen_text: z.string().optional(),
    prompt_token_count: z.int().min(0),
    tokens: z.array(z.string()),
    top_logprobs: z.array(z.custom<TopList>(isTopList, "expected tokens with their log-probabilities").nullable()),
    token_ids: z.array(z.int()).optional(),
    top_k: z.int().positive().optional(),
  })
  .refine((record) => record.tokens.length === record.top_logprobs.length, {
    path: ["top_logprobs"],
    message: "expected one entry for each token",
  });

type SkippedRecord = z.infer<typeof skippedSchema>;
export type ScoredRecord = z.infer<typeof scoredSchema>;
export type PromptRecord = SkippedRecord | ScoredRecord;

export function isScored(record: PromptRecord): record is ScoredRecord {
  return !("skipped" in record);
}

export function namingOf({ tokens }: Pick<ScoredRecord, "tokens">): Naming {
  return tokens.length > 0 && tokens.every((name) => idOfName(name) !== undefined) ? "ids" : "text";
}

/** Each line with its number, and its value if it is JSON. */
export async function* jsonLines(path: string): AsyncIterable<{ line: number; value: unknown }> {
  const input = createReadStream(path);
  let line = 0;
  try {
    for await (const text of createInterface({ input, crlfDelay: Number.POSITIVE_INFINITY })) {
      line++;
      if (text.trim() === "") continue;
      let value: unknown;
      try {
        value = JSON.parse(text.replace(/^\uFEFF/, ""));
      } catch {
        value = undefined;
      }
      yield { line, value };
    }
  } catch (error) {
    throw new InputError(`Cannot read ${path} (${messageOf(error)}). Check the path and its permissions.`);
  } finally {
    input.destroy();
  }
}

export async function firstJsonLine(path: string): Promise<unknown> {
  for await (const { value } of jsonLines(path)) return value;
}

/** In index order. */
export async function readRecords(path: string, flag: string): Promise<PromptRecord[]> {
  const remedy = `Give ${flag} a file that --mode collect-base or collect-quant wrote.`;
  if (!(await statIfThere(path))?.isFile()) throw new InputError(`There is no file at ${path}. ${remedy}`);
  const records = new Map<number, PromptRecord>();
  for await (const { line, value } of jsonLines(path)) {
    const refuse = (cause: string): InputError => new InputError(`${path}, line ${line}: ${cause}. ${remedy}`);
    if (!isObject(value)) throw refuse("this is not a JSON object");
    const { data, error } = (value.skipped ? skippedSchema : scoredSchema).safeParse(value);
    if (error) throw refuse(`${error.issues[0].path.join(".")}: ${error.issues[0].message}`);
    if (records.has(data.prompt_idx)) throw refuse(`prompt_idx ${data.prompt_idx} comes twice`);
    records.set(data.prompt_idx, data);
  }
  if (records.size === 0) throw new InputError(`${path} is empty. ${remedy}`);
  return [...records.values()].sort((a, b) => a.prompt_idx - b.prompt_idx);
}

export async function writeRecords(path: string, records: readonly PromptRecord[]): Promise<void> {
  async function* lines(): AsyncIterable<Uint8Array> {
    for (const record of records)
      yield Buffer.from(`${JSON.stringify({ ...record, format_version: RECORD_VERSION })}\n`);
  }
  await writeWhole(path, lines());
}
