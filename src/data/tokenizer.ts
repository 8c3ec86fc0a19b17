import { join } from "node:path";
import { Template } from "@huggingface/jinja";
import { InputError, messageOf } from "../core/errors.js";
import { createEngine, type Engine } from "./tokenizer-engine.js";
import { readTokenizerFiles, type TokenizerFiles } from "./tokenizer-files.js";

export interface ChatMessage {
  role: string;
  content: string;
  /** Anything else that the template reads, such as `tool_calls`. */
  [field: string]: unknown;
}

/** The library holds several strings and arrays per token, so long texts go through it in parts of about this length. */
const PART_LENGTH = 16_384;
/** How many characters either side of a cut are tokenized to test it. Longer than any real token. */
const CONTEXT = 256;

/** A Hugging Face tokenizer and its chat template. Ids equal those of Python's `tokenizers`. */
export class Tokenizer {
  readonly bosId: number | undefined;
  readonly eosId: number | undefined;
  /** The highest id + 1. A model may have more embedding rows than this. */
  readonly size: number;
  readonly hasChatTemplate: boolean;
  /** The special ids that go before and after every text. */
  private readonly frame: { before: number[]; after: number[] };
  private template: Template | undefined;

  private constructor(
    private readonly folder: string,
    private readonly engine: Engine,
    private readonly files: Omit<TokenizerFiles, "definition">,
  ) {
    const ids = engine.model.tokens_to_ids;
    this.bosId = ids.get(files.specialTokens.bos_token);
    this.eosId = ids.get(files.specialTokens.eos_token);
    this.size = engine.model.vocab.length;
    this.hasChatTemplate = files.chatTemplate !== undefined;

    const framed = engine.post_processor?.post_process([""]).tokens ?? [""];
    const toIds = (tokens: string[]): number[] => tokens.flatMap((token) => ids.get(token) ?? []);
    const text = framed.indexOf("");
    this.frame = { before: toIds(framed.slice(0, text)), after: toIds(framed.slice(text + 1)) };
  }

  static async load(folder: string): Promise<Tokenizer> {
    const { definition, ...files } = await readTokenizerFiles(folder);
    try {
      return new Tokenizer(folder, createEngine(definition), files);
    } catch (cause) {
      throw new InputError(
        `Cannot use ${join(folder, "tokenizer.json")} (${messageOf(cause)}). ` +
          "Download it again, or save it again with a current transformers.",
        { cause },
      );
    }
  }

  encode(text: string, options: { addSpecialTokens?: boolean } = {}): number[] {
    return [...this.encodeInParts(text, options)].flatMap((part) => part.ids);
  }

  /** The ids of `encode` a part at a time, with how many characters each covers, for callers that report progress. */
  *encodeInParts(
    text: string,
    { addSpecialTokens = true }: { addSpecialTokens?: boolean } = {},
  ): Generator<{ ids: number[]; characters: number }> {
    if (addSpecialTokens) yield { ids: [...this.frame.before], characters: 0 };
    for (let start = 0; start < text.length; ) {
      const end = this.nextCut(text, start + PART_LENGTH);
      // Many tokenizers put a space before a text. Leading in with the previous part's end keeps it out of this one.
      const lead = text.slice(Math.max(0, start - CONTEXT), start);
      const ids = this.plainIds(lead + text.slice(start, end)).slice(this.plainIds(lead).length);
      yield { ids, characters: end - start };
      start = end;
    }
    if (addSpecialTokens) yield { ids: [...this.frame.after], characters: 0 };
  }

  /** Ids that have no token, as a model with spare embedding rows can produce, are left out. */
  decode(ids: ArrayLike<number>, { skipSpecialTokens = false }: { skipSpecialTokens?: boolean } = {}): string {
    const known = Array.from(ids).filter((id) => this.engine.model.vocab[id] !== undefined);
    return known.length === 0 ? "" : this.engine.decode(known, { skip_special_tokens: skipSpecialTokens });
  }

  /** The result already has its special tokens: encode it with `addSpecialTokens: false`. */
  applyChatTemplate(
    messages: readonly ChatMessage[],
    { addGenerationPrompt = false }: { addGenerationPrompt?: boolean } = {},
  ): string {
    if (this.files.chatTemplate === undefined) {
      throw new InputError(
        `${this.folder} has no chat template to turn messages into text. ` +
          "Give plain text instead, or put a chat_template.jinja in that folder.",
      );
    }
    try {
      // Parsed on first use, so that a template we cannot parse does not stop work on plain text. Jinja reads CRLF as LF.
      this.template ??= new Template(this.files.chatTemplate.replace(/\r\n?/g, "\n"));
      return this.template.render({
        ...this.files.specialTokens,
        messages,
        tools: null,
        documents: null,
        add_generation_prompt: addGenerationPrompt,
      });
    } catch (cause) {
      throw new InputError(
        `The chat template of ${this.folder} failed (${messageOf(cause)}). ` +
          "Change the messages to suit it, or give plain text instead.",
        { cause },
      );
    }
  }

  /** Whether every id stands for the same token in both. */
  sameVocabulary(other: Tokenizer): boolean {
    const theirs = other.engine.model.vocab;
    return this.size === other.size && Array.from(this.engine.model.vocab).every((token, id) => token === theirs[id]);
  }

  private plainIds(text: string): number[] {
    return this.engine.encode(text, { add_special_tokens: false }).ids;
  }

  /** The first end of a word from `from` on at which the text that follows does not change the tokens before. */
  private nextCut(text: string, from: number): number {
    const wordEnd = /(?<=[\p{L}\p{N}])[\s\p{P}]/gu;
    wordEnd.lastIndex = from;
    for (let match = wordEnd.exec(text); match; match = wordEnd.exec(text)) {
      const start = match.index - CONTEXT;
      const alone = this.plainIds(text.slice(start, match.index));
      const continued = this.plainIds(text.slice(start, match.index + CONTEXT));
      if (alone.every((id, i) => id === continued[i])) return match.index;
      wordEnd.lastIndex += CONTEXT;
    }
    return text.length;
  }
}
