import type { Monitor } from "../core/monitor.js";
import { readSpecialIds } from "../formats/hf/companions.js";
import { completePrompts, greedy } from "../runtime/generate.js";
import type { Runner } from "../runtime/runner.js";

/** A sequence that both models score. Tokens before `promptLength` are prefill, the rest generation. */
export interface Passage {
  /** Which prompt it belongs to. */
  prompt: number;
  tokens: number[];
  promptLength: number;
  /** The index of the first token whose prediction counts. */
  firstScored: number;
}

/**
 * Lets the base model continue each prompt greedily. A prompt that leaves no room in the model's context is scored
 * whole for prefill, and its start is continued in a passage of its own.
 */
export async function writePassages(
  base: Runner,
  prompts: readonly Int32Array[],
  wantedTokens: number,
  monitor: Monitor,
): Promise<Passage[]> {
  const { contextLength } = base.origin;
  const maxNewTokens = Math.min(wantedTokens, Math.floor(contextLength / 2));
  const starts = prompts.map((prompt) => prompt.subarray(0, contextLength - maxNewTokens));
  const { stops } = await readSpecialIds(base.origin);
  const continuation = { maxNewTokens, sampler: greedy, stops };
  const sequences = await completePrompts(base, starts, continuation, monitor, "Continuing prompts");
  return sequences.flatMap((tokens, prompt) => {
    const [whole, promptLength] = [prompts[prompt], starts[prompt].length];
    if (promptLength === whole.length) return [{ prompt, tokens, promptLength, firstScored: 1 }];
    return [
      { prompt, tokens: Array.from(whole), promptLength: whole.length, firstScored: 1 },
      { prompt, tokens, promptLength, firstScored: promptLength },
    ];
  });
}
