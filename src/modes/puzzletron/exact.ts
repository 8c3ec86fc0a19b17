import type { Batch } from "../../data/batches.js";
import type { LanguageModel } from "../../model/language-model.js";
import type { SubBlock } from "../../model/sub-block.js";
import type { Held } from "../../runtime/activations.js";
import type { Engine } from "../../runtime/flow.js";
import { ModelRunner } from "../../runtime/model-runner.js";
import { logitRows } from "../../runtime/runner.js";
import { Stream } from "../../runtime/stream.js";
import { type Floats, rowRanges, rowsOf } from "../../tensor/tensor.js";
import { METRICS, metricSums } from "./metrics.js";

const partsOf = (model: LanguageModel): SubBlock[] => model.blocks.flatMap(({ parts }) => parts);

/** Measures, on some batches, how far from the teacher's outputs a changed model's are. */
export class Judge {
  private readonly runner: ModelRunner;
  private expected?: Stream;

  constructor(
    private readonly engine: Engine,
    private readonly teacher: LanguageModel,
    private readonly batches: readonly Batch[],
    private readonly cacheBytes: number,
  ) {
    this.runner = new ModelRunner(teacher, engine, cacheBytes);
  }

  async model(model: LanguageModel, metric: string): Promise<number> {
    const own = model.head === this.teacher.head ? this.runner : new ModelRunner(model, this.engine, this.cacheBytes);
    return this.finish(await Stream.embed(this.engine, model.embedding, this.batches), partsOf(model), metric, own);
  }

  /** Replace-one-block: `output` gives each batch's stream in place of the teacher's after `part`. Only the rest runs. */
  async replacement(part: SubBlock, output: (batch: number) => Promise<Floats>, metric: string): Promise<number> {
    const hidden: Held[] = [];
    for (const batch of this.batches.keys()) hidden.push(await this.engine.activations.hold(await output(batch)));
    const parts = partsOf(this.teacher);
    return this.finish(new Stream(this.engine, this.batches, hidden), parts.slice(parts.indexOf(part) + 1), metric);
  }

  async close(): Promise<void> {
    await this.expected?.free();
    await this.runner.close();
  }

  /** The mean over the samples. A sample's last token predicts nothing that is known, and is left out. */
  private async finish(stream: Stream, rest: readonly SubBlock[], metric: string, head = this.runner): Promise<number> {
    const { engine, runner, batches } = this;
    if (!this.expected) {
      this.expected = await Stream.embed(engine, this.teacher.embedding, batches);
      await this.expected.advanceThrough(partsOf(this.teacher));
    }
    await stream.advanceThrough(rest);
    const { on, value } = METRICS[metric];
    const read = (by: ModelRunner, hidden: Floats): Promise<Floats> =>
      on === "logits" ? by.project(hidden) : by.normalize(hidden);
    const values: number[] = [];
    for (const [batch, { ids, length }] of batches.entries()) {
      const [own, wanted] = [await stream.hidden(batch).read(), await this.expected.hidden(batch).read()];
      for (const [first] of rowRanges(ids.length, length)) {
        let [totals, width]: [number[], number] = [[], 0];
        for (const [start, end] of rowRanges(length - 1, logitRows(runner.vocabSize))) {
          const rows = [first + start, first + end] as const;
          const [student, teacher] = [await read(head, rowsOf(own, rows)), await read(runner, rowsOf(wanted, rows))];
          const sums = await metricSums(
            engine.backend,
            metric,
            student,
            teacher,
            ids.subarray(rows[0] + 1, rows[1] + 1),
          );
          [totals, width] = [sums.map((sum, i) => sum + (totals[i] ?? 0)), student.shape[1]];
        }
        values.push(value(totals, length - 1, width));
      }
    }
    await stream.free();
    return values.reduce((sum, own) => sum + own, 0) / values.length;
  }
}
