import type { Backend } from "../backends/backend.js";
import { type Device, openBackend } from "../backends/device.js";
import { InputError, UnsupportedError } from "../core/errors.js";
import type { Monitor } from "../core/monitor.js";
import { expandHome } from "../core/paths.js";
import { type ChatMessage, Tokenizer } from "../data/tokenizer.js";
import { readHfModel } from "../formats/hf/read.js";
import { readHistory } from "../formats/history.js";
import { type Location, locate } from "../formats/locate.js";
import { mergeAdapter } from "../formats/peft/merge.js";
import type { LanguageModel } from "../model/language-model.js";
import type { ModeRecord } from "../model/model.js";
import { ActivationStore } from "../runtime/activations.js";
import { CachedContext, type Context, encodePrompt } from "../runtime/context.js";
import type { Draft } from "../runtime/drafts/draft.js";
import { ModelRunner } from "../runtime/model-runner.js";
import { defaultMemoryBudget, openRunner } from "../runtime/open-runner.js";
import type { Runner } from "../runtime/runner.js";
import { shareRunner } from "../runtime/shared-runner.js";
import {
  type GeneratedToken,
  type GenerateOptions,
  generateSteps,
  requirePrompt,
  type TextModel,
} from "../runtime/steps.js";
import { readTextModel } from "../runtime/text-model.js";
import { type Floats, floats } from "../tensor/tensor.js";
import { type OpenDraft, openDraft } from "./open-draft.js";

export interface LoadOptions extends Monitor {
  device?: Device;
  /** A PEFT folder with a LoRA adapter, which is merged into the model. */
  adapter?: string;
  /** For speculative decoding: a draft's folder, a smaller model with the same tokenizer, "ngram", or your own. */
  draft?: string | Draft;
  /** How many tokens the draft guesses at a time. Default: its own number, or else 3. */
  draftTokens?: number;
}

/** A model that is ready to run. Calls may overlap: they take turns, a token at a time. */
export interface LoadedModel {
  /** The modes that made it, oldest first. */
  readonly history: readonly ModeRecord[];
  /** `[tokens, vocabulary]`, for a text or its token ids. */
  logits(input: string | ArrayLike<number>): Promise<Floats>;
  /** Continues a text, or answers a conversation through the model's chat template. */
  generate(prompt: string | readonly ChatMessage[], options?: GenerateOptions): AsyncIterable<GeneratedToken>;
  tokenizer(): Promise<Tokenizer>;
  /** An empty context, for steering the decoding yourself. */
  context(): Promise<Context>;
  /** Frees the engine. */
  close(): Promise<void>;
}

/** @internal */
export class OpenModel implements LoadedModel {
  private loadingText?: Promise<TextModel>;

  constructor(
    private readonly runner: Runner,
    private readonly backend: Backend,
    readonly history: readonly ModeRecord[],
    private readonly draft?: OpenDraft,
  ) {}

  async logits(input: string | ArrayLike<number>): Promise<Floats> {
    const ids = typeof input === "string" ? (await this.tokenizer()).encode(input) : Array.from(input);
    requirePrompt(ids, this.runner, 0);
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
    const model = await this.textModel();
    for await (const { id, text } of generateSteps(model, encodePrompt(model, prompt), options)) yield { id, text };
  }

  async tokenizer(): Promise<Tokenizer> {
    return (await this.textModel()).tokenizer;
  }

  async context(): Promise<Context> {
    return new CachedContext(await this.textModel());
  }

  async close(): Promise<void> {
    await this.runner.close();
    await this.draft?.close?.();
    await this.backend.close();
  }

  /** Read on first use, as a model with no tokenizer still gives logits. */
  textModel(): Promise<TextModel> {
    this.loadingText ??= readTextModel(this.runner).then((model) => ({ ...model, draft: this.draft }));
    return this.loadingText;
  }
}

async function readWithAdapter(
  location: Location,
  adapter: string,
  backend: Backend,
  monitor: Monitor,
): Promise<LanguageModel> {
  if (location.format === "onnx") {
    throw new UnsupportedError(
      `An adapter cannot be merged into ${location.file}. Give the Hugging Face folder as the model.`,
    );
  }
  const model = location.format === "gguf" ? location.model : await readHfModel(location.folder);
  return mergeAdapter(model, expandHome(adapter), backend, monitor);
}

/** @internal `cacheBytes` of its weights are kept in memory. */
export async function openModel(
  model: string,
  options: LoadOptions,
  cacheBytes = defaultMemoryBudget(),
): Promise<OpenModel> {
  const { draft, draftTokens } = options;
  if (draft === undefined && draftTokens !== undefined)
    throw new InputError("A number of draft tokens is given, but no draft. Give a draft too, or neither.");
  const location = await locate(model, options);
  const history = await readHistory(location.folder);
  const backend = await openBackend(options.device, options);
  try {
    const engine = { backend, activations: new ActivationStore() };
    const runner =
      options.adapter === undefined
        ? await openRunner(location, engine, cacheBytes)
        : new ModelRunner(await readWithAdapter(location, options.adapter, backend, options), engine, cacheBytes);
    const shared = shareRunner(runner);
    if (draft === undefined) return new OpenModel(shared, backend, history);
    const host = { target: runner, backend, cacheBytes: cacheBytes / 2, inTurn: shared.inTurn };
    const opened = await openDraft(draft, draftTokens, host, options).catch(async (error: unknown) => {
      await runner.close();
      throw error;
    });
    return new OpenModel(shared, backend, history, opened);
  } catch (error) {
    await backend.close();
    throw error;
  }
}

/** Opens a Hugging Face folder, a GGUF file, an ONNX export, or hf://org/name. */
export function load(model: string, options: LoadOptions = {}): Promise<LoadedModel> {
  return openModel(model, options);
}

/** The tokenizer of anything that `load` opens, or of a folder with only a tokenizer's files. */
export async function loadTokenizer(model: string, options: Monitor = {}): Promise<Tokenizer> {
  return Tokenizer.load((await locate(model, options)).folder);
}
