/** Quantizing the embedding. */
import { startTask } from "../../core/monitor.js";
import type { Batch } from "../../data/batches.js";
import { HEAD_WEIGHT, type LanguageModel } from "../../model/language-model.js";
import type { Encoding, Weight } from "../../model/weight.js";
import type { Engine } from "../../runtime/flow.js";
import { savedTensors, savedWeight } from "../../runtime/saved-weights.js";
import type { Stage } from "../../runtime/stage.js";
import { Stream } from "../../runtime/stream.js";
import { loadWeights } from "../../runtime/weight-cache.js";
import { gatherStatistics } from "../refit.js";
import type { Method } from "./config.js";
import { encodeLayers, prepareSolver, type Solver } from "./layer.js";

export interface TableJob {
  model: LanguageModel;
  encoding: Encoding;
  method: Method;
  /** For a table that is the head too. None for any other. */
  batches: readonly Batch[];
}

/** The head's Hessian costs a pass through the whole model. It needs only so many tokens for each channel. */
const TOKENS_PER_CHANNEL = 8;

async function headSolver(engine: Engine, { model, method, batches }: TableJob): Promise<Solver | undefined> {
  const count = Math.ceil((TOKENS_PER_CHANNEL * model.embedding.shape[1]) / batches[0].ids.length);
  const stream = await Stream.embed(engine, model.embedding, batches.slice(0, Math.max(3, count)));
  const advance = startTask(engine, "Calibrating the head", model.blocks.length, "blocks");
  for (const { parts } of model.blocks) {
    await stream.advanceThrough(parts);
    advance();
  }
  const { graph, sites } = model.head;
  const { [HEAD_WEIGHT]: _, ...others } = model.head.weights;
  const statistics = await gatherStatistics(engine.backend, sites[0], {
    stream,
    graph,
    weights: await loadWeights(others),
  });
  await stream.free();
  // A refit would suit the head and harm the embedding.
  return prepareSolver(engine.backend, statistics, false, { ...method, refit: false });
}

/** A tied table of fewer than 8 bits is rounded as the head. Any other is rounded to nearest. */
export async function quantizeTable(engine: Engine, stage: Stage, job: TableJob): Promise<Weight> {
  const { model, encoding, method, batches } = job;
  let saved = await stage.load("table");
  if (!saved) {
    const calibrates = batches.length > 0 && encoding.kind !== "float" && encoding.bits < 8;
    const solver = calibrates ? await headSolver(engine, job) : undefined;
    const [table] = await encodeLayers(engine.backend, [{ weight: model.embedding, encoding }], method, solver);
    saved = await stage.save("table", null, savedTensors("table", table));
  }
  return savedWeight("table", model.embedding.shape, encoding, saved.tensors);
}
