import { InputError } from "../core/errors.js";
import { commonPrefixLength, encodeTurns } from "../data/conversation.js";
import type { ChatMessage } from "../data/tokenizer.js";
import { PrefixCache } from "./prefix-cache.js";
import { entropyOf, logSumExp } from "./sampling.js";
import {
  type GeneratedToken,
  type GenerateOptions,
  generateSteps,
  requirePrompt,
  requireTokenIds,
  type TextModel,
} from "./steps.js";

/** A sequence of tokens with its KV cache. The model runs only when a probe or `generate` needs it to. */
export interface Context {
  /** A copy of the tokens so far. */
  readonly tokens: number[];
  /** Adds token ids, or text. Only the first text gets the tokenizer's special tokens. */
  append(input: string | ArrayLike<number>): void;
  /**
   * Adds turns through the chat template, and opens the assistant's unless the last one is its own. Whatever was
   * generated or appended since the previous call becomes the assistant's turn before them.
   */
  addTurns(...messages: ChatMessage[]): void;
  /** Keeps the first `length` tokens. */
  truncate(length: number): void;
  /** A copy that goes on by itself, from what has been computed so far. */
  fork(): Context;
  /** Of the next token, over the vocabulary. */
  logits(): Promise<Float32Array>;
  logProbabilities(): Promise<Float32Array>;
  /** Of the next token, in nats. */
  entropy(): Promise<number>;
  /** Each token is in the context by the time it is yielded. Changing the context ends the generation with an error. */
  generate(options?: GenerateOptions): AsyncIterable<GeneratedToken>;
}

/** The first `length` tokens are these messages, as the template writes them. */
interface Conversation {
  length: number;
  messages: readonly ChatMessage[];
}

/** @internal */
export class CachedContext implements Context {
  /** Rises with every change that is not a running generation's own. */
  private version = 0;

  constructor(
    private readonly model: TextModel,
    private readonly cache = new PrefixCache(model.runner),
    private ids: number[] = [],
    /** Shortest first. */
    private conversations: readonly Conversation[] = [],
  ) {}

  get tokens(): number[] {
    return [...this.ids];
  }

  append(input: string | ArrayLike<number>): void {
    const added = typeof input === "string" ? this.encode(input) : Array.from(input);
    requireTokenIds(added, this.model.runner, "The prompt");
    this.replace(this.ids.concat(added));
  }

  addTurns(...added: ChatMessage[]): void {
    const { tokenizer, stops } = this.model;
    const last = this.conversations.at(-1);
    if (!last && this.ids.length > 0) {
      throw new InputError("This context starts with text that is no chat turn. Add turns to an empty context.");
    }
    const rest = this.ids.slice(last?.length);
    const end = rest.findIndex((id) => stops.includes(id));
    const content = tokenizer.decode(end < 0 ? rest : rest.slice(0, end), { skipSpecialTokens: true });
    const answer = rest.length > 0 ? [{ role: "assistant", content }] : [];
    const messages = [...(last?.messages ?? []), ...answer, ...structuredClone(added)];
    // The whole conversation is written again, since a template may rewrite earlier turns.
    this.replace(encodeTurns(tokenizer, messages, messages.at(-1)?.role !== "assistant"));
    this.conversations = [...this.conversations, { length: this.ids.length, messages }];
  }

  truncate(length: number): void {
    if (!(Number.isInteger(length) && length >= 0 && length <= this.ids.length)) {
      throw new InputError(`Cannot keep ${length} tokens. Give a whole number from 0 to ${this.ids.length}.`);
    }
    this.replace(this.ids.slice(0, length));
  }

  fork(): Context {
    return new CachedContext(this.model, this.cache.fork(), this.tokens, this.conversations);
  }

  async logits(): Promise<Float32Array> {
    requirePrompt(this.ids, this.model.runner, 0);
    return (await this.cache.logitsAfter(this.ids)).slice();
  }

  async logProbabilities(): Promise<Float32Array> {
    const logits = await this.logits();
    const total = logSumExp(logits);
    return logits.map((logit) => logit - total);
  }

  async entropy(): Promise<number> {
    return entropyOf(await this.logits());
  }

  async *generate(options: GenerateOptions = {}): AsyncIterable<GeneratedToken> {
    const version = ++this.version;
    for await (const { id, text } of generateSteps(this.model, this.tokens, options, this.cache)) {
      if (this.version !== version) {
        throw new InputError("The context changed while it was generating. Leave the loop first, or change a fork.");
      }
      this.ids.push(id);
      yield { id, text };
    }
  }

  private encode(text: string): number[] {
    return this.ids.length > 0 ? this.model.tokenizer.encodeFollowing(text) : encodePrompt(this.model, text);
  }

  private replace(ids: number[]): void {
    const kept = commonPrefixLength(this.ids, ids);
    this.conversations = this.conversations.filter(({ length }) => length <= kept);
    this.ids = ids;
    this.version++;
  }
}

/** @internal A text, or a conversation that the assistant is to answer. */
export function encodePrompt({ tokenizer, start }: TextModel, prompt: string | readonly ChatMessage[]): number[] {
  const ids = typeof prompt === "string" ? tokenizer.encode(prompt) : encodeTurns(tokenizer, prompt, true);
  return ids.length === 0 && start !== undefined ? [start] : ids;
}
