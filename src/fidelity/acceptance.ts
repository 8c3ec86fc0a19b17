/** How well drafts do, by decoding with them. */
import { type Monitor, startTask } from "../core/monitor.js";
import type { Draft } from "../runtime/drafts/draft.js";
import { generateSteps, type TextModel } from "../runtime/steps.js";

export interface Acceptance {
  /** Tokens for each verification, the model's own included. The first, which the prompt's pass gives, counts in neither. */
  acceptance_length: number;
  /** For each guess in a row, the share of verifications that accepted it. They sum to the length less 1. */
  acceptance_by_position: number[];
  tokens: number;
  verifications: number;
  /** From each prompt's first new token on. */
  tokens_per_second: number;
  /** How many prompts got the very tokens that the model writes alone. */
  identical_outputs: number;
}

interface Decoded {
  ids: number[];
  depths: number[];
  seconds: number;
}

const WARM_UP_TOKENS = 4;

async function decode(
  model: TextModel,
  prompt: readonly number[],
  maxNewTokens: number,
  monitor: Monitor,
): Promise<Decoded> {
  const [ids, depths]: number[][] = [[], []];
  let start = 0;
  for await (const { id, depth } of generateSteps(model, [...prompt], { maxNewTokens, signal: monitor.signal })) {
    if (ids.push(id) === 1) start = performance.now();
    else depths.push(depth);
  }
  return { ids, depths, seconds: (performance.now() - start) / 1000 };
}

function summarize(runs: readonly Decoded[], alone: readonly Decoded[], guesses: number): Acceptance {
  const depths = runs.flatMap((run) => run.depths);
  const reached = (depth: number): number => depths.filter((own) => own === depth).length;
  const verifications = reached(0);
  return {
    acceptance_length: verifications > 0 ? depths.length / verifications : 1,
    acceptance_by_position: Array.from({ length: guesses }, (_, index) => reached(index + 1) / (verifications || 1)),
    tokens: depths.length,
    verifications,
    tokens_per_second: depths.length / runs.reduce((sum, { seconds }) => sum + seconds, 0),
    identical_outputs: runs.filter(({ ids }, prompt) => String(ids) === String(alone[prompt].ids)).length,
  };
}

/** @internal Greedy, alone and then with each draft. They take turns, so that a busy machine slows all alike. */
export async function measureAcceptance(
  model: TextModel,
  drafts: readonly Draft[],
  prompts: readonly (readonly number[])[],
  maxNewTokens: number,
  monitor: Monitor,
): Promise<[alone: Acceptance, ...drafted: Acceptance[]]> {
  const models = [undefined, ...drafts].map((draft) => ({ ...model, draft }));
  const advance = startTask(monitor, "Measuring the draft", prompts.length, "prompts");
  for (const own of models) await decode(own, prompts[0], WARM_UP_TOKENS, monitor);
  const runs = models.map((): Decoded[] => []);
  for (const prompt of prompts) {
    for (const [index, own] of models.entries()) runs[index].push(await decode(own, prompt, maxNewTokens, monitor));
    advance();
  }
  const [alone, ...drafted] = runs.map((own, index) => summarize(own, runs[0], models[index].draft?.guesses ?? 0));
  return [alone, ...drafted];
}
