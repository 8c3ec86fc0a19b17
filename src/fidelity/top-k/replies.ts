/** Reading a /v1/completions reply, in the shapes that vLLM, SGLang and llama-server give it. */
import { z } from "zod";
import { nameOfId } from "../../data/token-bytes.js";
import { type Naming, NO_LOGPROB, SkipError, type TopList, textOfBytes } from "./side.js";

const ids = z.array(z.int()).nullish();

/** llama-server uses the shape of chat completions, with ids. */
const entry = z.object({
  id: z.int().nullish(),
  token: z.string(),
  bytes: ids,
  logprob: z.number().nullish(),
});

const choiceSchema = z.object({
  text: z.string().nullish(),
  finish_reason: z.string().nullish(),
  prompt_token_ids: ids,
  token_ids: ids,
  logprobs: z
    .object({
      tokens: z.array(z.string()).nullish(),
      // Checked by hand, since a record schema drops the token "__proto__".
      top_logprobs: z
        .array(z.custom<Record<string, unknown> | null>((value) => typeof value === "object" && !Array.isArray(value)))
        .nullish(),
      content: z.array(entry.extend({ top_logprobs: z.array(entry).nullish() })).nullish(),
    })
    .nullish(),
});

const replySchema = z.object({
  choices: z.array(choiceSchema).min(1),
  usage: z.object({ prompt_tokens: z.int(), completion_tokens: z.int().nullish() }),
});

export interface Position {
  name: string;
  id: number | undefined;
  top: TopList | null;
}

export interface Completion {
  text: string;
  /** Whether an end token ended it. */
  stopped: boolean;
  promptTokens: number;
  newTokens: number | undefined;
  /** The prompt's too, where it was echoed. */
  positions: Position[];
  promptIds: number[] | undefined;
  newIds: number[] | undefined;
}

export function idOfName(name: string): number | undefined {
  const match = /^token_id:(\d+)$/.exec(name);
  return match ? Number(match[1]) : undefined;
}

function plainName(name: string): string {
  return /^bytes:(\\x[\da-f]{2})+$/i.test(name)
    ? Buffer.from(name.slice(6).replaceAll("\\x", ""), "hex").toString()
    : name;
}

/** Of two tokens with one name, the likelier stays. */
function topList(entries: readonly (readonly [string, unknown])[]): TopList | null {
  const list = new Map<string, number>();
  for (const [name, value] of entries) {
    list.set(name, Math.max(list.get(name) ?? NO_LOGPROB, typeof value === "number" ? value : NO_LOGPROB));
  }
  return list.size > 0 ? Object.fromEntries(list) : null;
}

function positionsOf({ logprobs }: z.infer<typeof choiceSchema>, naming: Naming): Position[] {
  if (logprobs?.content) {
    const nameOf = ({ id, token, bytes }: z.infer<typeof entry>): string =>
      naming === "ids" && typeof id === "number" ? nameOfId(id) : bytes ? textOfBytes(bytes) : token;
    return logprobs.content.map((own) => ({
      name: nameOf(own),
      id: own.id ?? undefined,
      top: topList((own.top_logprobs ?? []).map((other) => [nameOf(other), other.logprob])),
    }));
  }
  return (logprobs?.tokens ?? []).map((name, index) => ({
    name: plainName(name),
    id: idOfName(name),
    top: topList(Object.entries(logprobs?.top_logprobs?.[index] ?? {}).map(([key, value]) => [plainName(key), value])),
  }));
}

export function parseCompletion(body: unknown, naming: Naming, label: string): Completion {
  const result = replySchema.safeParse(body);
  if (!result.success) {
    const [{ path, message }] = result.error.issues;
    throw new SkipError(`The reply of ${label} is not an OpenAI completion (${path.join(".")}: ${message}).`);
  }
  const { usage, choices } = result.data;
  return {
    text: choices[0].text ?? "",
    stopped: choices[0].finish_reason === "stop",
    promptTokens: usage.prompt_tokens,
    newTokens: usage.completion_tokens ?? undefined,
    positions: positionsOf(choices[0], naming),
    promptIds: choices[0].prompt_token_ids ?? undefined,
    newIds: choices[0].token_ids ?? undefined,
  };
}

export interface Tokenized {
  ids: number[];
  names: string[];
}

const tokenizedSchema = z.object({
  tokens: z.array(z.union([z.int(), z.object({ id: z.int(), piece: z.union([z.string(), z.array(z.int())]) })])).min(1),
});

/** The reply of llama-server's /tokenize. */
export function parseTokenized(body: unknown): Tokenized | undefined {
  const tokens = tokenizedSchema
    .safeParse(body)
    .data?.tokens.map((token) => (typeof token === "number" ? { id: token, piece: "" } : token));
  return (
    tokens && {
      ids: tokens.map(({ id }) => id),
      names: tokens.map(({ piece }) => (typeof piece === "string" ? piece : textOfBytes(piece))),
    }
  );
}
