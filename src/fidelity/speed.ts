import { greedy } from "../runtime/generate.js";
import type { Runner } from "../runtime/runner.js";

const PROMPT_TOKENS = 16;

/** The first steps read the weights and compile the graphs. */
const WARM_UP_STEPS = 2;
const STEPS = { least: 3, most: 32 };
const ENOUGH_MS = 1000;

/** Tokens a second in greedy decoding of one sequence. From the median step, which a busy machine disturbs least. */
export async function measureDecoding(runner: Runner, prompt: Int32Array): Promise<number> {
  const decoding = runner.decode(1);
  let next: ArrayLike<number> = prompt.subarray(0, PROMPT_TOKENS);
  const step = async (): Promise<number> => {
    const start = performance.now();
    next = await greedy(await decoding.feed([next]), 0);
    return performance.now() - start;
  };
  for (let done = 0; done < WARM_UP_STEPS; done++) await step();
  const deadline = performance.now() + ENOUGH_MS;
  const times: number[] = [];
  while (times.length < STEPS.least || (times.length < STEPS.most && performance.now() < deadline))
    times.push(await step());
  return 1000 / times.sort((a, b) => a - b)[times.length >> 1];
}
