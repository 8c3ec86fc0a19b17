import { type Backend, floatsIn } from "../backends/backend.js";
import { type Monitor, startTask } from "../core/monitor.js";
import { buildGraph } from "../graph/builder.js";
import { argmaxRows } from "../tensor/layout.js";
import { Random } from "../tensor/random.js";
import { type Floats, rowRanges, scalar } from "../tensor/tensor.js";
import type { Runner } from "./runner.js";
import { draw } from "./sampling.js";

/** Picks a token for each row of `logits`. Row `i` belongs to prompt `firstPrompt + i`. */
export type Sampler = (logits: Floats, firstPrompt: number) => Promise<number[]>;

/** Of equal logits, the first wins. */
export const greedy: Sampler = async (logits) => argmaxRows(logits);

const SOFTMAX = buildGraph((g) =>
  g.output("p", g.op("Softmax", [g.op("Div", [g.input("logits"), g.input("temperature")])], { axis: -1 }, "p")),
);

/** Draws from the model's distribution. Each prompt has random numbers of its own, whatever shares its batch. */
export function randomSampler(backend: Backend, temperature: number, seed: number, stream: string): Sampler {
  const randoms: Random[] = [];
  return async (logits, firstPrompt) => {
    const feeds = { logits, temperature: scalar(temperature) };
    const { shape, data } = floatsIn(await backend.run(SOFTMAX, feeds), "p");
    const [rows, size] = shape;
    return Array.from({ length: rows }, (_, row) => {
      randoms[firstPrompt + row] ??= new Random(seed, `${stream} ${firstPrompt + row}`);
      return draw(data.subarray(row * size, (row + 1) * size), randoms[firstPrompt + row]);
    });
  };
}

export interface Continuation {
  maxNewTokens: number;
  sampler: Sampler;
  /** A prompt's continuation ends with any of these. */
  stops: readonly number[];
}

/** Continues the prompts, several at a time, and yields each new token as it is chosen. */
export async function* continuePrompts(
  runner: Runner,
  prompts: readonly ArrayLike<number>[],
  { maxNewTokens, sampler, stops }: Continuation,
): AsyncIterable<{ prompt: number; token: number }> {
  const longest = prompts.reduce((most, { length }) => Math.max(most, length), 0);
  for (const [first, end] of rowRanges(prompts.length, runner.decodingRows(longest + maxNewTokens))) {
    const decoding = runner.decode(end - first);
    const ended = new Set<number>();
    let next = prompts.slice(first, end);
    for (let step = 0; step < maxNewTokens && ended.size < next.length; step++) {
      const tokens = await sampler(await decoding.feed(next), first);
      for (const [row, token] of tokens.entries()) {
        if (ended.has(row)) continue;
        yield { prompt: first + row, token };
        if (stops.includes(token)) ended.add(row);
      }
      next = tokens.map((token) => [token]);
    }
  }
}

/** Each prompt with its continuation after it. */
export async function completePrompts(
  runner: Runner,
  prompts: readonly ArrayLike<number>[],
  continuation: Continuation,
  monitor: Monitor,
  task: string,
): Promise<number[][]> {
  const sequences = prompts.map((prompt) => Array.from(prompt));
  const { maxNewTokens, stops } = continuation;
  if (maxNewTokens === 0) return sequences;
  const advance = startTask(monitor, task, prompts.length * maxNewTokens, "tokens");
  for await (const { prompt, token } of continuePrompts(runner, prompts, continuation)) {
    const left = prompts[prompt].length + maxNewTokens - sequences[prompt].length;
    sequences[prompt].push(token);
    advance(stops.includes(token) ? left : 1);
  }
  return sequences;
}
