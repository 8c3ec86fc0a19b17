import type { Values } from "../backends/backend.js";
import type { Batch } from "../data/batches.js";
import { gradientOf } from "../graph/autodiff.js";
import type { GraphBuilder } from "../graph/builder.js";
import { EMBEDDING_WEIGHT, HEAD_WEIGHT, isTied, type LanguageModel } from "../model/language-model.js";
import { isSparse } from "../model/model.js";
import type { Part } from "../model/part.js";
import { type HeadSpec, HIDDEN, OUTPUT, POSITIONS, type SubBlock } from "../model/sub-block.js";
import type { Held } from "../runtime/activations.js";
import { Bank } from "../runtime/bank.js";
import type { Engine } from "../runtime/flow.js";
import { positionsOf } from "../runtime/stream.js";
import { embed } from "../runtime/weight-cache.js";
import { setSubmatrix, takeRows } from "../tensor/layout.js";
import { type Floats, floats, type RowRange, rowRanges, rowsOf, scalar } from "../tensor/tensor.js";
import { type Learned, learnedWeight } from "./learned.js";
import type { ParameterGroup } from "./optimizer.js";
import { Unit } from "./unit.js";

/** What a whole model is trained towards. */
export interface Objective {
  /** The loss summed over tokens, from their logits. Declares the inputs that it needs. */
  loss(g: GraphBuilder, logits: string): string;
  /** Prepares a batch, and gives those inputs for any range of its tokens. */
  targets(batch: Batch): Promise<(rows: RowRange) => Values>;
}

/** The logits of a chunk and their gradient exist several times over, so a chunk has at most this many. */
const CHUNK_LOGITS = 1 << 24;

export function chunkRows(vocabSize: number): number {
  return Math.max(16, Math.floor(CHUNK_LOGITS / vocabSize));
}

/** A trained embedding table: where it is held, and under which name. */
interface Table {
  bank: Bank;
  name: string;
  /** Absent when it is the head's matrix, and belongs to that unit. */
  own?: { learned: Learned; group: ParameterGroup };
}

/**
 * A whole model in trainable form. The way forward keeps only each block's input, and the way back computes the block
 * again from it, so one block's activations are in memory at a time.
 */
export class TrainableModel {
  private constructor(
    private readonly engine: Engine,
    private readonly model: LanguageModel,
    private readonly objective: Objective,
    /** One for each block that has any sub-block, by its index. */
    readonly blocks: ReadonlyMap<number, Unit>,
    readonly head: Unit,
    private readonly table?: Table,
  ) {}

  /** `learns` is asked with each weight's name in a checkpoint. A tied table goes by the embedding's. A quantized one stays. */
  static async open(
    engine: Engine,
    model: LanguageModel,
    objective: Objective,
    learns: (name: string, part?: Part) => boolean,
  ): Promise<TrainableModel> {
    const blocks = new Map<number, Unit>();
    for (const [index, { prefix, parts }] of model.blocks.entries()) {
      if (parts.length > 0)
        blocks.set(
          index,
          await Unit.open(engine, parts, {
            learns: (name, part) => learns(prefix + name, part),
            keepsZeros: isSparse(model),
          }),
        );
    }
    const tied = isTied(model);
    // Rows are looked up in the table's values, which a quantized one does not hold while it is trained.
    const learnsTable = model.embedding.encoding.kind === "float" && learns(EMBEDDING_WEIGHT);
    const head = await Unit.open(engine, [model.head], {
      learns: (name) => (tied && name === HEAD_WEIGHT ? learnsTable : learns(name)),
      loss: (g, value) => objective.loss(g, value(OUTPUT)),
    });
    let table: Table | undefined;
    if (learnsTable) table = tied ? { bank: head.bank, name: HEAD_WEIGHT } : await openTable(engine, model);
    return new TrainableModel(engine, model, objective, blocks, head, table);
  }

  get groups(): ParameterGroup[] {
    return [...(this.table?.own ? [this.table.own.group] : []), ...this.blocks.values(), this.head];
  }

  /** The mean loss of the batch's tokens. */
  async loss(batch: Batch): Promise<number> {
    const hidden = await this.forward(batch);
    const targets = await this.objective.targets(batch);
    let sum = 0;
    for (const rows of this.chunks(batch))
      sum += (await this.head.forward({ ...targets(rows), [HIDDEN]: rowsOf(hidden, rows) })).data[0];
    return sum / batch.ids.length;
  }

  /** The same, adding `weight` times its gradients to the banks. `observe` sees the gradient at each block's output. */
  async accumulate(batch: Batch, weight: number, observe?: (block: number, gradient: Floats) => void): Promise<number> {
    const inputs: Held[] = [];
    const hidden = await this.forward(batch, inputs);
    const targets = await this.objective.targets(batch);
    let gradient = floats(hidden.shape);
    let sum = 0;
    for (const rows of this.chunks(batch)) {
      const feeds = { ...targets(rows), [HIDDEN]: rowsOf(hidden, rows) };
      const { loss, input } = await this.head.backward(feeds, scalar(weight / batch.ids.length), true);
      setSubmatrix(gradient, input as Floats, rows[0], 0);
      sum += loss;
    }
    for (const [block, unit] of [...this.blocks].reverse()) {
      observe?.(block, gradient);
      const input = inputs.pop() as Held;
      const feeds = { [HIDDEN]: await input.read(), [POSITIONS]: positionsOf(batch) };
      gradient = (await unit.backward(feeds, gradient, true)).input as Floats;
      await input.free();
    }
    if (this.table) await addToRows(this.table, batch.ids, gradient);
    return sum / batch.ids.length;
  }

  /** The model with the weights as they are now, rounded to how they are stored. */
  async finish(): Promise<LanguageModel> {
    const { model, table } = this;
    const blocks = [...model.blocks];
    for (const [index, unit] of this.blocks) blocks[index] = { ...blocks[index], parts: await unit.finish() };
    const [head] = (await this.head.finish()) as SubBlock<HeadSpec>[];
    const own = await table?.own?.learned.finish((name) => table.bank.get(name));
    return { ...model, blocks, head, embedding: isTied(model) ? head.weights[HEAD_WEIGHT] : (own ?? model.embedding) };
  }

  async free(): Promise<void> {
    for (const { bank } of this.groups) await bank.clear();
  }

  private chunks({ ids }: Batch): RowRange[] {
    return rowRanges(ids.length, chunkRows(this.model.head.spec.vocabSize));
  }

  private async forward(batch: Batch, inputs?: Held[]): Promise<Floats> {
    const { table } = this;
    let hidden = table
      ? takeRows(await table.bank.get(table.name), batch.ids)
      : await embed(this.model.embedding, batch.ids);
    const positions = positionsOf(batch);
    for (const unit of this.blocks.values()) {
      inputs?.push(await this.engine.activations.hold(hidden));
      hidden = await unit.forward({ [HIDDEN]: hidden, [POSITIONS]: positions });
    }
    return hidden;
  }
}

async function openTable(engine: Engine, { embedding }: LanguageModel): Promise<Table> {
  const [bank, learned] = [new Bank(engine.activations), learnedWeight(EMBEDDING_WEIGHT, embedding)];
  const { values, parameters } = await learned.start();
  await bank.set(EMBEDDING_WEIGHT, values[EMBEDDING_WEIGHT]);
  return { bank, name: EMBEDDING_WEIGHT, own: { learned, group: { bank, parameters } } };
}

/** The embedding's gradient. A token can come twice, and an engine's parallel scatter would add those in any order. */
async function addToRows({ bank, name }: Table, ids: Int32Array, gradient: Floats): Promise<void> {
  const key = gradientOf(name);
  const sum = bank.has(key) ? await bank.get(key) : floats((await bank.get(name)).shape);
  const width = gradient.shape[1];
  for (const [token, id] of ids.entries()) {
    for (let i = 0; i < width; i++) sum.data[id * width + i] += gradient.data[token * width + i];
  }
  await bank.set(key, sum);
}
