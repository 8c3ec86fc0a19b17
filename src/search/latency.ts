/** Times measured on the chosen device, through mtcli's own float32 decoder. */
import type { LanguageModel } from "../model/language-model.js";
import { makeSubBlock, type SubBlockSpec } from "../model/sub-block.js";
import { type Weight, weightOf } from "../model/weight.js";
import type { Engine } from "../runtime/flow.js";
import { ModelRunner } from "../runtime/model-runner.js";
import { floats, type Shape } from "../tensor/tensor.js";
import type { Scenario, Times } from "./costs.js";

const [ROUNDS, STEPS] = [3, 15];

const median = (values: readonly number[]): number => values.toSorted((a, b) => a - b)[values.length >> 1];

/** Steps are timed just after the prompt, so they see a cache of the prompt's length. */
async function timeModel(
  engine: Engine,
  model: LanguageModel,
  { batchSize, prefill, generation }: Scenario,
): Promise<Times> {
  const runner = new ModelRunner(model, engine, Number.POSITIVE_INFINITY);
  const [prefills, steps]: number[][] = [[], []];
  for (let round = 0; round <= ROUNDS; round++) {
    const decoding = runner.decode(batchSize);
    for (let step = 0; step <= STEPS; step++) {
      const tokens = new Array(batchSize).fill(new Int32Array(step === 0 ? prefill : 1));
      const start = performance.now();
      await decoding.feed(tokens);
      // The first round compiles the graphs and reads the weights.
      if (round > 0) (step === 0 ? prefills : steps).push(performance.now() - start);
    }
  }
  return { prefill_runtime_ms: median(prefills), runtime_ms: median(prefills) + generation * median(steps) };
}

/** Of the embedding and the head. */
export function timeEnds(engine: Engine, model: LanguageModel, scenario: Scenario): Promise<Times> {
  return timeModel(engine, { ...model, blocks: [] }, scenario);
}

/** Of one sub-block of this shape: a model of just that and a head of one token, less the same without it. */
export async function timePart(
  engine: Engine,
  model: LanguageModel,
  spec: SubBlockSpec,
  scenario: Scenario,
): Promise<Times> {
  const filled = (_: string, shape: Shape): Weight => weightOf(floats(shape, floats(shape).data.fill(0.01)));
  const head = makeSubBlock({ ...model.head.spec, vocabSize: 1 }, filled);
  const bare = { ...model, embedding: filled("", [1, spec.hiddenSize]), head, blocks: [] };
  const without = await timeModel(engine, bare, scenario);
  const whole = await timeModel(
    engine,
    { ...bare, blocks: [{ prefix: "", parts: [makeSubBlock(spec, filled)] }] },
    scenario,
  );
  return {
    prefill_runtime_ms: Math.max(0, whole.prefill_runtime_ms - without.prefill_runtime_ms),
    runtime_ms: Math.max(0, whole.runtime_ms - without.runtime_ms),
  };
}
