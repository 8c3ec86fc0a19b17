/** Finding out what a server can do, by asking it. */
import { z } from "zod";
import { InputError } from "../../core/errors.js";
import { formatList } from "../../core/units.js";
import { type ClientOptions, RefusedError, requestJson, UnavailableError } from "./client.js";
import { type Completion, parseCompletion, parseTokenized, type Tokenized } from "./replies.js";
import { type Naming, PROBE_TEXT, SIGNATURE_LENGTH, SkipError } from "./side.js";

export interface Endpoint {
  /** Ends in /v1, as a rule. */
  url: string;
  model: string;
  label: string;
  client: ClientOptions;
}

export interface Abilities {
  echo: boolean;
  /** Whether it lets `return_token_ids` and `return_tokens_as_token_ids` pass. */
  extensions: boolean;
  /** Whether it has llama-server's /tokenize. */
  tokenizes: boolean;
  /**
   * llama-server gives no log-probabilities when the token that it picks is part of a character. It reports them from
   * before `logit_bias`, so these fields make it pick a whole word, and change nothing else.
   */
  forcing: object;
  /** How many tokens it adds to a prompt of ids. Undefined if it takes none. */
  addedToIds: number | undefined;
  namesIds: boolean;
  signature: number[];
}

/** Ids that every vocabulary has. */
const PROBE_IDS = [10, 11, 12, 13];

/** Whether it is this request that is refused, and not the key, the address or the model's name. */
export function isAboutRequest(error: unknown): error is RefusedError {
  return error instanceof RefusedError && error.status >= 400 && ![401, 403, 404, 405].includes(error.status);
}

export function extensionFields(naming: Naming): object {
  return { return_token_ids: true, return_tokens_as_token_ids: naming === "ids" };
}

export async function complete(
  { url, model, label, client }: Endpoint,
  fields: object,
  naming: Naming,
): Promise<Completion> {
  const body = { model, max_tokens: 1, temperature: 0, ...fields };
  return parseCompletion(await requestJson(`${url}/completions`, body, client), naming, label);
}

export async function tokenizeOnServer(
  { url, model, client }: Endpoint,
  content: string,
): Promise<Tokenized | undefined> {
  const body = { model, content, add_special: true, with_pieces: true };
  return parseTokenized(await requestJson(`${url.replace(/\/v1$/, "")}/tokenize`, body, client));
}

const listSchema = z.object({ data: z.array(z.object({ id: z.string() })) });

/** The name of a server's only model. */
export async function onlyModel(url: string, client: ClientOptions, flag: string): Promise<string> {
  const list = listSchema.safeParse(await requestJson(`${url}/models`, undefined, client)).data;
  const names = list?.data.map(({ id }) => id) ?? [];
  if (names.length === 1) return names[0];
  throw new InputError(
    `${url}/models lists ${names.length > 0 ? formatList(names) : "no model"}. Name one with ${flag}.`,
  );
}

/** For a request that only some servers understand. */
function unlessUnsupported(error: unknown): undefined {
  if ([RefusedError, UnavailableError, SkipError].some((kind) => error instanceof kind)) return undefined;
  throw error;
}

async function firstAccepted(endpoint: Endpoint, topK: number): Promise<{ reply: Completion; extensions: boolean }> {
  let refusal = "";
  for (const echo of [true, false]) {
    for (const extensions of [true, false]) {
      const fields = {
        prompt: PROBE_TEXT,
        logprobs: topK,
        ...(echo && { echo }),
        ...(extensions && extensionFields("ids")),
      };
      try {
        return { reply: await complete(endpoint, fields, "ids"), extensions };
      } catch (error) {
        if (!isAboutRequest(error)) throw error;
        refusal = error.message;
      }
    }
  }
  throw new InputError(
    `${refusal} If it allows fewer than ${topK} log-probabilities, lower --top-k; vLLM's limit is --max-logprobs.`,
  );
}

export async function probe(endpoint: Endpoint, topK: number): Promise<Abilities> {
  const { reply, extensions } = await firstAccepted(endpoint, topK);
  const echo = reply.positions.length > 1 && reply.positions.slice(1, reply.promptTokens).some(({ top }) => top);
  const tokenized = echo ? undefined : await tokenizeOnServer(endpoint, PROBE_TEXT).catch(unlessUnsupported);
  const forcing = tokenized ? { logit_bias: { [String(tokenized.ids.at(-1))]: 100 } } : {};
  const plain = { prompt: PROBE_TEXT, logprobs: topK, ...(extensions && extensionFields("ids")), ...forcing };
  const { positions } = echo ? reply : await complete(endpoint, plain, "ids");
  const last = positions.findLast(({ top }) => top);
  if (!last?.top) {
    throw new InputError(
      `${endpoint.label} gives no log-probabilities: they are null or missing. Use a server that honours "logprobs".`,
    );
  }
  const byIds = await complete(endpoint, { prompt: PROBE_IDS, ...forcing }, "text").catch(unlessUnsupported);
  return {
    echo,
    extensions,
    tokenizes: tokenized !== undefined,
    forcing,
    addedToIds: byIds && byIds.promptTokens - PROBE_IDS.length,
    namesIds: last.id !== undefined && (echo || tokenized !== undefined || reply.promptIds !== undefined),
    signature: Object.values(last.top)
      .sort((a, b) => b - a)
      .slice(0, SIGNATURE_LENGTH),
  };
}
