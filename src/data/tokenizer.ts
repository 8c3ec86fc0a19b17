import { isUtf8 } from "node:buffer";
import { join } from "node:path";
import { Template } from "@huggingface/jinja";
import { InputError, messageOf } from "../core/errors.js";
import { readTokenizerFiles, type TokenizerFiles } from "../formats/hf/tokenizer-files.js";
import { bytesOfSpelling } from "./token-bytes.js";
import { createEngine, type Engine } from "./tokenizer-engine.js";

export interface ChatMessage {
  role: string;
  content: string;
  /** Anything else that the template reads, such as `tool_calls`. */
  [field: string]: unknown;
}

export interface BatchOptions {
  addSpecialTokens?: boolean;
  /** Default "right". */
  paddingSide?: "left" | "right";
  /** Longer texts lose their ends, but keep their special tokens. */
  maxLength?: number;
}

/** Turns tokens into text as they come. */
export interface StreamDecoder {
  /** What the token adds: whole characters only, so it may be empty. */
  push(id: number): string;
  /** At the end: U+FFFD if a character was left incomplete, and otherwise nothing. */
  flush(): string;
}

/** The library holds several strings and arrays per token, so long texts go through it in parts of about this length. */
const PART_LENGTH = 16_384;
/** How many characters either side of a cut are tokenized to test it. Longer than any real token. */
const CONTEXT = 256;

/** A Hugging Face tokenizer and its chat template. Ids equal those of Python's `tokenizers`. */
export class Tokenizer {
  readonly bosId: number | undefined;
  readonly eosId: number | undefined;
  readonly padId: number | undefined;
  /** The tokens that `skipSpecialTokens` leaves out. */
  readonly specialIds: ReadonlySet<number>;
  /** The highest id + 1. A model may have more embedding rows than this. */
  readonly size: number;
  readonly hasChatTemplate: boolean;
  /** The special ids that go before and after every text. */
  private readonly frame: { before: number[]; after: number[] };
  private readonly spell: (token: string) => Uint8Array;
  private template: Template | undefined;

  private constructor(
    private readonly folder: string,
    private readonly engine: Engine,
    private readonly files: Omit<TokenizerFiles, "definition">,
  ) {
    const ids = engine.model.tokens_to_ids;
    this.bosId = ids.get(files.specialTokens.bos_token);
    this.eosId = ids.get(files.specialTokens.eos_token);
    this.padId = ids.get(files.specialTokens.pad_token);
    this.specialIds = new Set(
      [...engine.added_tokens_map.values()].flatMap(({ id, special }) => (special ? [id] : [])),
    );
    this.spell = bytesOfSpelling(engine);
    this.size = engine.model.vocab.length;
    this.hasChatTemplate = files.chatTemplate !== undefined;

    const framed = engine.post_processor?.post_process([""]).tokens ?? [""];
    const toIds = (tokens: string[]): number[] => tokens.flatMap((token) => ids.get(token) ?? []);
    const text = framed.indexOf("");
    this.frame = { before: toIds(framed.slice(0, text)), after: toIds(framed.slice(text + 1)) };
  }

  /** @internal */
  static async load(folder: string): Promise<Tokenizer> {
    const { definition, ...files } = readTokenizerFiles(folder);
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

  /** Rows of one length, with a mask that is 0 on the padding. That is the pad token, or else the end token, or else 0. */
  encodeBatch(texts: readonly string[], options: BatchOptions = {}): { ids: number[][]; mask: number[][] } {
    const { addSpecialTokens = true, paddingSide = "right", maxLength } = options;
    const { before, after } = addSpecialTokens ? this.frame : { before: [], after: [] };
    const framing = before.length + after.length;
    if (maxLength !== undefined && !(Number.isInteger(maxLength) && maxLength > framing)) {
      throw new InputError(`maxLength is ${maxLength}. Give a whole number, ${framing + 1} or more.`);
    }
    const room = maxLength === undefined ? undefined : maxLength - framing;
    const rows = texts.map((text) => [
      ...before,
      ...this.encode(text, { addSpecialTokens: false }).slice(0, room),
      ...after,
    ]);
    const width = rows.reduce((most, { length }) => Math.max(most, length), 0);
    const padded = (row: number[], value: number): number[] => {
      const padding = new Array<number>(width - row.length).fill(value);
      return paddingSide === "left" ? padding.concat(row) : row.concat(padding);
    };
    return {
      ids: rows.map((row) => padded(row, this.padId ?? this.eosId ?? 0)),
      mask: rows.map((row) => padded(new Array<number>(row.length).fill(1), 0)),
    };
  }

  /** @internal For text that goes on from other text, without the space that many tokenizers put at the start. */
  encodeFollowing(text: string): number[] {
    const lead = this.plainIds("\n");
    const ids = this.encode(`\n${text}`, { addSpecialTokens: false });
    const separate = lead.every((id, i) => id === ids[i]);
    return separate ? ids.slice(lead.length) : this.encode(text, { addSpecialTokens: false });
  }

  /** @internal The ids of `encode` a part at a time, with how many characters each covers, for callers that report progress. */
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

  /** For the tokens that come `after` some others, such as a prompt, which decide whether a first space is kept. */
  decoder(options: { after?: ArrayLike<number>; skipSpecialTokens?: boolean } = {}): StreamDecoder {
    const utf8 = new TextDecoder("utf-8", { ignoreBOM: true });
    let started = false;
    const push = (id: number): string => {
      if (this.engine.model.vocab[id] === undefined || (options.skipSpecialTokens && this.specialIds.has(id)))
        return "";
      const [bytes, first] = [this.bytesOf(id), !started];
      started = true;
      return first && isUtf8(bytes) ? this.decode([id]) : utf8.decode(bytes, { stream: true });
    };
    for (const id of Array.from(options.after ?? [])) push(id);
    return { push, flush: () => utf8.decode() };
  }

  /** The id of a token as the vocabulary spells it, such as "<|im_end|>". */
  idOf(token: string): number | undefined {
    return this.engine.model.tokens_to_ids.get(token);
  }

  /** The UTF-8 that a token adds in the middle of a text, which may be part of a character. Empty if there is no such id. */
  bytesOf(id: number): Uint8Array {
    const token = this.engine.model.vocab[id];
    return token === undefined ? new Uint8Array() : this.spell(token);
  }

  /**
   * The result already has its special tokens: encode it with `addSpecialTokens: false`. `variables` are others that
   * the template reads, such as `tools`.
   */
  applyChatTemplate(
    messages: readonly ChatMessage[],
    {
      addGenerationPrompt = false,
      variables,
    }: { addGenerationPrompt?: boolean; variables?: Record<string, unknown> } = {},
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
        tools: null,
        documents: null,
        ...variables,
        messages,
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

  /** @internal Whether every id stands for the same token in both. */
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
