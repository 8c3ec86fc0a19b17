/** The samples that a draft learns from, where the model has to write them, and the prompts that it is measured on. */
import { InputError } from "../../core/errors.js";
import { hashOf } from "../../core/hash.js";
import { startTask } from "../../core/monitor.js";
import type { MaskedSample } from "../../data/conversation.js";
import { anchorsOf, type DraftData, openingLengths, type Prompt, startsWithAny } from "../../data/draft-data.js";
import { continuePrompts, greedy, randomSampler } from "../../runtime/generate.js";
import { sampleOwnText } from "../../runtime/own-text.js";
import type { Stage } from "../../runtime/stage.js";
import type { TextModel } from "../../runtime/steps.js";
import { Random } from "../../tensor/random.js";
import type { ModeContext } from "../mode.js";
import { generatedTokens, type SpeculativeConfig } from "./config.js";

/** Fewer prompts than this make poor use of a pass of the model, and leave nothing for validation. */
const FEWEST_PROMPTS = 8;

export class Writer {
  constructor(
    private readonly model: TextModel,
    private readonly config: SpeculativeConfig & { response_tokens: number },
    private readonly context: Pick<ModeContext, "backend" | "seed" | "seqLen" | "signal" | "onProgress">,
    private readonly stage: Stage,
  ) {}

  async evaluationPrompts({ evaluation }: DraftData): Promise<readonly (readonly number[])[]> {
    if (evaluation) return evaluation.prompts;
    const [count, { measured }] = [this.config.evaluation_prompts, openingLengths(this.context.seqLen)];
    return this.stage.remember(`prompts-${count}`, () => this.openings(count, measured, "draft evaluation"));
  }

  /** None starts with one of the `unseen` prompts. Each batch of the model's is saved, so a stopped run goes on from it. */
  async samples({ training }: DraftData, unseen: readonly (readonly number[])[]): Promise<readonly MaskedSample[]> {
    if (training.samples) return training.samples;
    const { config, context } = this;
    const { prompts } = training;
    const wanted = generatedTokens(config);
    const longest = Math.min(context.seqLen, openingLengths(context.seqLen).longest + config.response_tokens);
    // A whole prompt has but one greedy answer.
    const most = prompts?.every(({ whole }) => whole) && config.temperature === 0 ? prompts.length : Infinity;
    const advance = startTask(context, "Writing the draft's training text", wanted, "tokens");
    let shown = 0;
    const show = (count: number): void => {
      const added = Math.max(0, Math.min(wanted, count) - shown);
      shown += added;
      if (added > 0 || shown < wanted) advance(added);
    };

    const samples: MaskedSample[] = [];
    for (let [first, tokens] = [0, 0]; tokens < wanted && first < most; ) {
      const needed = Math.max(FEWEST_PROMPTS, Math.ceil((wanted - tokens) / (first > 0 ? tokens / first : longest)));
      const count = Math.min(needed, this.model.runner.decodingRows(longest), most - first);
      const chosen = prompts && Array.from({ length: count }, (_, i) => prompts[(first + i) % prompts.length]);
      const written = await this.stage.remember(`text-${hashOf([first, count, chosen]).slice(0, 20)}`, () =>
        this.write(chosen, first, count, (done) => show(tokens + done)),
      );
      for (const { ids, start } of written) {
        const sample = { ids, mask: ids.map((_, place) => Number(place >= start)) };
        if (anchorsOf(sample).length > 0 && !startsWithAny(ids, unseen)) samples.push(sample);
        tokens += ids.length;
      }
      first += count;
      show(tokens);
    }
    show(wanted);
    if (samples.length > 1) return samples;
    throw new InputError(
      `The model gave ${samples.length} usable answers to its prompts, too few to train a draft on. ` +
        "Give more prompts in data.calibration, of a kind that it continues.",
    );
  }

  private openings(samples: number, seqLen: number, stream: string): Promise<number[][]> {
    const { backend, seed, signal } = this.context;
    return sampleOwnText(
      this.model.runner,
      backend,
      { purpose: "calibration", stream, samples, seqLen, seed },
      { signal },
    );
  }

  private async write(
    given: readonly Prompt[] | undefined,
    first: number,
    count: number,
    onTokens: (done: number) => void,
  ): Promise<{ ids: number[]; start: number }[]> {
    const { backend, seed, seqLen } = this.context;
    const { temperature, response_tokens: responseTokens } = this.config;
    const { shortest, longest } = openingLengths(seqLen);
    const random = new Random(seed, `draft cuts ${first}`);
    const own = given ? [] : await this.openings(count, longest, `draft openings ${first}`);
    const prompts = (given ?? own.map((ids) => ({ ids, whole: false }))).map(({ ids, whole }) =>
      ids.slice(0, whole ? undefined : shortest + random.integer(longest - shortest + 1)),
    );
    const written = prompts.map((ids) => ({ ids: [...ids], start: ids.length }));
    const continuation = {
      maxNewTokens: Math.min(responseTokens, seqLen - Math.min(...prompts.map(({ length }) => length))),
      sampler: temperature > 0 ? randomSampler(backend, temperature, seed, `draft text ${first}`) : greedy,
      stops: this.model.stops,
    };
    let done = 0;
    for await (const { prompt, token } of continuePrompts(this.model.runner, prompts, continuation)) {
      if (written[prompt].ids.length < seqLen) written[prompt].ids.push(token);
      if (++done % count === 0) onTokens(done);
    }
    return written;
  }
}
