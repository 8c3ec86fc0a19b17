import { note, warn } from "../../core/monitor.js";
import { nameOfId } from "../../data/token-bytes.js";
import { type Abilities, complete, type Endpoint, extensionFields, probe, tokenizeOnServer } from "./probe.js";
import type { Completion } from "./replies.js";
import { type Continued, type Naming, type Scores, type Side, SkipError, type TopList } from "./side.js";

/** Where each token starts in `text`, found from the end, for as long as the names spell it. */
function offsetsIn(text: string, names: readonly string[]): Map<number, number> {
  const offsets = new Map<number, number>();
  for (let index = names.length - 1, end = text.length; index > 0; index--) {
    if (names[index] === "" || !text.endsWith(names[index], end)) break;
    end -= names[index].length;
    if (end > 0) offsets.set(index, end);
  }
  return offsets;
}

/** An OpenAI-compatible server. */
export class RemoteSide implements Side {
  readonly label: string;
  readonly model: string;
  readonly takesIds: boolean;
  readonly namesIds: boolean;
  readonly signature: readonly number[];

  private constructor(
    private readonly endpoint: Endpoint,
    private readonly can: Abilities,
    private readonly topK: number,
  ) {
    this.label = endpoint.label;
    this.model = endpoint.model;
    this.takesIds = can.addedToIds === 0;
    this.namesIds = can.namesIds;
    this.signature = can.signature;
  }

  static async open(endpoint: Endpoint, topK: number): Promise<Side> {
    const { label, client } = endpoint;
    const can = await probe(endpoint, topK);
    if (can.addedToIds === 1) warn(client, `${label} adds a BOS token to a prompt of token ids, so it is sent text.`);
    if (!can.echo) {
      warn(
        client,
        `${label} ignores echo or does not support it, so each position takes a request of its own: about 600 for a ` +
          "prompt of 2,000 characters and 128 new tokens, in place of one. Lower --num-prompts or --max-prompt-chars to save time.",
      );
    }
    if (can.tokenizes) {
      note(
        client,
        "llama-server's results depend on what shares its batch. Give --concurrency 1 to keep that out of the KL.",
      );
    }
    return new RemoteSide(endpoint, can, topK);
  }

  async tokenize(text: string): Promise<number[] | undefined> {
    if (this.can.tokenizes) return (await tokenizeOnServer(this.endpoint, text))?.ids;
    const echo = this.can.echo && this.namesIds && { echo: true, logprobs: 1 };
    const { promptIds, promptTokens, positions } = await this.complete({ prompt: text, ...echo }, "ids");
    return promptIds ?? (echo ? positions.slice(0, promptTokens).flatMap(({ id }) => id ?? []) : undefined);
  }

  async continue(prompt: string, maxNewTokens: number, naming: Naming): Promise<Continued> {
    const reply = await this.complete({ prompt, max_tokens: Math.max(1, maxNewTokens), logprobs: 1 }, naming);
    const text = maxNewTokens > 0 ? reply.text : "";
    const passage = { prompt, gen_text: text, prompt_token_count: reply.promptTokens };
    const written = <T>(all: T[]): T[] => all.slice(0, maxNewTokens === 0 ? 0 : reply.stopped ? -1 : undefined);
    const listed = reply.positions.flatMap(({ id }) => id ?? []);
    const newIds = reply.newIds ?? (listed.length === reply.newTokens ? listed : undefined);

    // llama-server lists no token that ends within a character, and then only its tokenizer can tell the ids.
    if (this.can.tokenizes && (!newIds || naming === "text")) {
      const whole = await tokenizeOnServer(this.endpoint, prompt + text);
      return { ...passage, token_ids: whole?.ids, tokens: whole?.names };
    }
    const promptIds = reply.promptIds ?? (newIds && (await this.tokenize(prompt)));
    const names = reply.positions.map(({ name }) => name);
    return {
      ...passage,
      token_ids: promptIds && newIds && [...promptIds, ...written(newIds)],
      tokens: [
        ...new Array<string>(reply.promptTokens).fill(""),
        ...(names.join("") === text ? names : written(names)),
      ],
    };
  }

  async score(passage: Continued, naming: Naming): Promise<Scores> {
    const ids = this.takesIds ? passage.token_ids : undefined;
    const text = passage.prompt + passage.gen_text;
    if (!this.can.echo) return this.scoreByPosition(text, ids, passage.tokens ?? [], naming);
    // SGLang refuses max_tokens 0, so one token is generated and dropped.
    const reply = await this.complete({ prompt: ids ?? text, echo: true, logprobs: this.topK }, naming);
    const positions = reply.positions.slice(0, reply.promptTokens);
    if (positions.length < reply.promptTokens) {
      throw new SkipError(
        `${this.label} echoed log-probabilities for ${positions.length} of ${reply.promptTokens} tokens.`,
      );
    }
    return {
      tokens: positions.map(({ name }) => name),
      top_logprobs: positions.map(({ top }, index) => (index === 0 ? null : top)),
    };
  }

  /** In order, so that a server with a prompt cache computes one token for each request. */
  private async scoreByPosition(
    text: string,
    ids: number[] | undefined,
    names: string[],
    naming: Naming,
  ): Promise<Scores> {
    const tokens = ids && naming === "ids" ? ids.map(nameOfId) : names;
    const offsets = offsetsIn(text, names);
    const lists: (TopList | null)[] = [];
    const surpluses = new Set<number>();
    for (const index of tokens.keys()) {
      const prompt = ids ? ids.slice(0, index) : text.slice(0, offsets.get(index) ?? 0);
      const fields = { prompt, logprobs: this.topK, ...this.can.forcing };
      const reply = prompt.length > 0 ? await this.complete(fields, naming) : undefined;
      if (reply) surpluses.add(reply.promptTokens - index);
      // The start of a text need not have the tokens that it has within the whole.
      lists.push((reply?.promptTokens === index && reply.positions[0]?.top) || null);
    }
    if (surpluses.size > 0 && !surpluses.has(0)) {
      const cause = surpluses.has(1) ? "adds a BOS token" : "tokenizes the text differently";
      throw new SkipError(`${this.label} ${cause}, so its positions do not line up with the base model's.`);
    }
    return { tokens, top_logprobs: lists };
  }

  private complete(fields: object, naming: Naming): Promise<Completion> {
    return complete(this.endpoint, { ...fields, ...(this.can.extensions && extensionFields(naming)) }, naming);
  }
}
