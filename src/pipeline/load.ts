import type { Backend } from "../backends/backend.js";
import { type Device, openBackend } from "../backends/device.js";
import { InputError } from "../core/errors.js";
import type { Monitor } from "../core/monitor.js";
import { type ChatMessage, Tokenizer } from "../data/tokenizer.js";
import { readSpecialIds } from "../formats/hf/companions.js";
import { readHistory } from "../formats/history.js";
import { locate } from "../formats/locate.js";
import type { ModeRecord } from "../model/model.js";
import { ActivationStore } from "../runtime/activations.js";
import { continuePrompts, greedy, randomSampler } from "../runtime/generate.js";
import { defaultMemoryBudget, openRunner } from "../runtime/open-runner.js";
import type { Runner } from "../runtime/runner.js";
import { type Floats, floats } from "../tensor/tensor.js";
import { requireKnownTokens } from "./language/texts.js";

export interface LoadOptions extends Monitor {
  device?: Device;
}

export interface GenerateOptions {
  /** Default 128. Generation also ends at an end token, and when the context is full. */
  maxNewTokens?: number;
  /** Default 0: greedy. */
  temperature?: number;
  seed?: number;
  signal?: AbortSignal;
}

export interface GeneratedToken {
  id: number;
  /** What this token adds to the text: empty for a special token, and while a character is incomplete. */
  text: string;
}

/** A model that is ready to run. */
export interface LoadedModel {
  /** The modes that made it, oldest first. */
  readonly history: readonly ModeRecord[];
  /** `[tokens, vocabulary]`, for a text or its token ids. */
  logits(input: string | ArrayLike<number>): Promise<Floats>;
  /** Continues a text, or answers a conversation through the model's chat template. */
  generate(prompt: string | readonly ChatMessage[], options?: GenerateOptions): AsyncIterable<GeneratedToken>;
  /** Frees the engine. */
  close(): Promise<void>;
}

/** Enough of the prompt for a decoder to put the right space before the first new token. */
const CONTEXT_TOKENS = 8;

class Loaded implements LoadedModel {
  private loadingTokenizer?: Promise<Tokenizer>;

  constructor(
    private readonly runner: Runner,
    private readonly backend: Backend,
    readonly history: readonly ModeRecord[],
  ) {}

  async logits(input: string | ArrayLike<number>): Promise<Floats> {
    const ids = typeof input === "string" ? (await this.tokenizer()).encode(input) : input;
    this.check(ids, 0);
    const result = floats([ids.length, this.runner.vocabSize]);
    let offset = 0;
    for await (const { data } of this.runner.logits([Int32Array.from(ids)])) {
      result.data.set(data, offset);
      offset += data.length;
    }
    return result;
  }

  async *generate(
    prompt: string | readonly ChatMessage[],
    options: GenerateOptions = {},
  ): AsyncIterable<GeneratedToken> {
    const { maxNewTokens = 128, temperature = 0, seed = 0, signal } = options;
    if (!Number.isInteger(maxNewTokens) || maxNewTokens < 0 || !(temperature >= 0)) {
      throw new InputError(
        `maxNewTokens (${maxNewTokens}) must be a whole number, and it and temperature (${temperature}) 0 or more.`,
      );
    }
    const tokenizer = await this.tokenizer();
    const special = await readSpecialIds(this.runner.origin);
    const ids =
      typeof prompt === "string"
        ? tokenizer.encode(prompt)
        : tokenizer.encode(tokenizer.applyChatTemplate(prompt, { addGenerationPrompt: true }), {
            addSpecialTokens: false,
          });
    if (ids.length === 0 && special.start !== undefined) ids.push(special.start);
    this.check(ids, 1);

    const continuation = {
      maxNewTokens: Math.min(maxNewTokens, this.runner.origin.contextLength - ids.length),
      sampler: temperature > 0 ? randomSampler(this.backend, temperature, seed, "generate") : greedy,
      stops: [...special.stops, tokenizer.eosId ?? -1],
    };
    const tokens = ids.slice(-CONTEXT_TOKENS);
    const decoded = (): string => tokenizer.decode(tokens, { skipSpecialTokens: true });
    let shown = decoded().length;
    for await (const { token } of continuePrompts(this.runner, [ids], continuation)) {
      signal?.throwIfAborted();
      tokens.push(token);
      const text = decoded()
        .replace(/\uFFFD+$/, "")
        .slice(shown);
      shown += text.length;
      yield { id: token, text };
    }
  }

  async close(): Promise<void> {
    await this.runner.close();
    await this.backend.close();
  }

  private tokenizer(): Promise<Tokenizer> {
    this.loadingTokenizer ??= Tokenizer.load(this.runner.origin.folder);
    return this.loadingTokenizer;
  }

  private check(ids: ArrayLike<number>, room: number): void {
    const most = this.runner.origin.contextLength - room;
    if (ids.length === 0 || ids.length > most) {
      throw new InputError(`The prompt has ${ids.length} tokens. Give this model from 1 to ${most}.`);
    }
    requireKnownTokens(ids, this.runner.vocabSize, "The prompt");
  }
}

/** Opens a Hugging Face folder, an ONNX export, or hf://org/name. */
export async function load(model: string, options: LoadOptions = {}): Promise<LoadedModel> {
  const location = await locate(model, options);
  const history = await readHistory(location.folder);
  const backend = await openBackend(options.device, options);
  const runner = await openRunner(location, { backend, activations: new ActivationStore() }, defaultMemoryBudget());
  return new Loaded(runner, backend, history);
}
