/**
 * Every candidate's cost from one backward pass. With labels drawn from the teacher's own distribution, the gradient g
 * of the summed cross-entropy at a sub-block's output has the Fisher matrix as its covariance. So a change Δ of that
 * output adds about ½·mean (g·Δ)² to the KL.
 */
import { type Backend, floatsIn } from "../../backends/backend.js";
import { startTask } from "../../core/monitor.js";
import type { Batch } from "../../data/batches.js";
import { buildGraph } from "../../graph/builder.js";
import type { LanguageModel } from "../../model/language-model.js";
import type { Engine } from "../../runtime/flow.js";
import { randomSampler } from "../../runtime/generate.js";
import { ModelRunner } from "../../runtime/model-runner.js";
import type { Saved, Stage } from "../../runtime/stage.js";
import { type Floats, rowRanges, sourceOf, type TensorSource } from "../../tensor/tensor.js";
import { givenLabels } from "../../train/objectives.js";
import { TrainableModel } from "../../train/trainable-model.js";

/** The gradient at the output of a sub-block, counted through the whole model, for a batch. */
export type Gradients = (part: number, batch: number) => Promise<Floats>;

const recordOf = (batch: number): string => `gradients-${batch}`;

/** They go to the stage, one record for each batch, since all together are as large as every activation of the model. */
export async function outputGradients(
  engine: Engine,
  stage: Stage,
  model: LanguageModel,
  batches: readonly Batch[],
  seed: number,
  cacheBytes: number,
): Promise<Gradients> {
  const runner = new ModelRunner(model, engine, cacheBytes);
  const objective = givenLabels(async (batch) => {
    const sample = randomSampler(engine.backend, 1, seed, `labels ${batches.indexOf(batch)}`);
    const labels: number[] = [];
    const sequences = rowRanges(batch.ids.length, batch.length).map((range) => batch.ids.subarray(...range));
    for await (const logits of runner.logits(sequences)) labels.push(...(await sample(logits, labels.length)));
    return labels;
  });
  const apart = {
    ...model,
    blocks: model.blocks.flatMap(({ prefix, parts }) => parts.map((part) => ({ prefix, parts: [part] }))),
  };
  let trainable: TrainableModel | undefined;
  const saved: Saved<null>[] = [];
  const advance = startTask(engine, "Measuring gradients", batches.length, "batches");
  for (const [index, batch] of batches.entries()) {
    let record = await stage.load<null>(recordOf(index));
    if (!record) {
      trainable ??= await TrainableModel.open(engine, apart, objective, () => false);
      const tensors: [string, TensorSource][] = [];
      await trainable.accumulate(batch, batch.ids.length, (part, gradient) =>
        tensors.push([`${part}`, sourceOf(gradient)]),
      );
      record = await stage.save(recordOf(index), null, tensors);
    }
    saved.push(record);
    advance();
  }
  await trainable?.free();
  return async (part, batch) => (await saved[batch].tensors.get(`${part}`)?.read()) as Floats;
}

export async function dropGradients(stage: Stage, batches: readonly Batch[]): Promise<void> {
  for (const index of batches.keys()) await stage.remove(recordOf(index));
}

const SUMMED_COST = buildGraph((g) => {
  const change = g.op("Sub", [g.input("output"), g.input("wanted")]);
  const along = g.op("ReduceSum", [g.op("Mul", [g.input("gradient"), change]), g.int([1])]);
  g.output("sum", g.op("ReduceSumSquare", [along], { keepdims: 0 }));
});

/** Σ over tokens of ½ (g·Δ)² */
export async function summedCost(backend: Backend, gradient: Floats, output: Floats, wanted: Floats): Promise<number> {
  return floatsIn(await backend.run(SUMMED_COST, { gradient, output, wanted }), "sum").data[0] / 2;
}
