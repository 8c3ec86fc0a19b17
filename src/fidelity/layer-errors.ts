import { startTask } from "../core/monitor.js";
import { toBatches } from "../data/batches.js";
import type { LanguageModel } from "../model/language-model.js";
import type { Engine } from "../runtime/flow.js";
import { BATCH_TOKENS, Stream } from "../runtime/stream.js";
import { takeColumns } from "../tensor/layout.js";
import type { Floats } from "../tensor/tensor.js";

export interface LayerError {
  /** In the original. */
  layer: number;
  /** ‖compressed − original‖ / ‖original‖ of the residual stream after it, as a mean over tokens. */
  error: number;
}

/** Token by token, because the first token's stream is often so large that it would be all of a pooled ratio. */
export function sumOfErrors({ shape: [tokens, width], data: wanted }: Floats, { data: found }: Floats): number {
  let sum = 0;
  for (let token = 0; token < tokens; token++) {
    let [error, size] = [0, 0];
    for (let i = token * width; i < (token + 1) * width; i++) {
      error += (found[i] - wanted[i]) ** 2;
      size += wanted[i] ** 2;
    }
    if (size > 0) sum += Math.sqrt(error / size);
  }
  return sum;
}

/**
 * Runs both models a block at a time, and compares the channels that `model` kept. Its last block is compared with
 * the original's last, since each of those feeds the head.
 */
export async function measureLayerErrors(
  engine: Engine,
  original: LanguageModel,
  model: LanguageModel,
  samples: readonly Int32Array[],
): Promise<LayerError[]> {
  const batches = toBatches(samples, BATCH_TOKENS);
  const tokens = samples.reduce((sum, { length }) => sum + length, 0);
  const advance = startTask(engine, "Comparing layers", model.blocks.length, "layers");
  const theirs = await Stream.embed(engine, original.embedding, batches);
  const own = await Stream.embed(engine, model.embedding, batches);
  const channels = model.lineage?.channels;
  const errors: LayerError[] = [];
  let passed = 0;
  for (const [index, block] of model.blocks.entries()) {
    const layer = model.lineage?.layers[index] ?? index;
    const end = index === model.blocks.length - 1 ? original.blocks.length : layer + 1;
    await theirs.advanceThrough(original.blocks.slice(passed, end).flatMap(({ parts }) => parts));
    await own.advanceThrough(block.parts);
    passed = end;
    let sum = 0;
    for (const batch of batches.keys()) {
      const wanted = await theirs.hidden(batch).read();
      sum += sumOfErrors(channels ? takeColumns(wanted, channels) : wanted, await own.hidden(batch).read());
    }
    errors.push({ layer, error: sum / tokens });
    advance();
  }
  await theirs.free();
  await own.free();
  return errors;
}
