import { note, startTask } from "../core/monitor.js";
import type { Block } from "../model/model.js";
import type { Part } from "../model/part.js";
import type { Floats } from "../tensor/tensor.js";
import { type Held, heldSource } from "./activations.js";
import type { Engine, Flow, StreamSource } from "./flow.js";
import { loadBlock, type Rewritten, saveBlock } from "./saved-blocks.js";
import type { Stage } from "./stage.js";

type AnyStream = Pick<Flow<unknown>, "batches" | "hidden" | "free">;

export interface BlockJob<Report, P extends Part, S extends AnyStream> {
  /** For the progress bar: "Quantizing". */
  title: string;
  blocks: readonly Block<P>[];
  /** The streams to carry through the blocks. */
  streams: readonly StreamSource<S>[];
  /** Runs first, unless every block is saved already. */
  prepare?(): Promise<void>;
  /** Gets the streams at the block's input, and must leave them at its output. */
  rewrite(block: Block<P>, streams: readonly S[], index: number): Promise<Rewritten<Report, P>>;
}

/**
 * Rewrites a model one block at a time. Each finished block goes to `stage`, and so do the streams after it, so that
 * the same job goes on from there and gives the same bytes as one that was never stopped.
 */
export async function streamBlocks<Report, P extends Part, S extends AnyStream>(
  context: Engine,
  stage: Stage,
  job: BlockJob<Report, P, S>,
): Promise<Rewritten<Report, P>[]> {
  const { blocks } = job;
  const done: Rewritten<Report, P>[] = [];
  for (const [index, block] of blocks.entries()) {
    const saved = await loadBlock<Report, P>(stage, `block-${index}`, block);
    if (!saved) break;
    done.push(saved);
  }
  if (done.length === blocks.length) {
    note(context, `${job.title}: all ${blocks.length} blocks are taken from an earlier run.`);
    return done;
  }

  await job.prepare?.();
  let streams: S[] | undefined;
  while (done.length > 0 && !streams) {
    streams = await loadStreams(context, stage, done.length, job.streams);
    if (!streams) done.pop();
  }
  if (streams) note(context, `${job.title}: resuming after block ${done.length} of ${blocks.length}.`);
  const advance = startTask(context, job.title, blocks.length, "blocks", done.length);
  if (!streams) {
    streams = [];
    for (const source of job.streams) streams.push(await source.begin(context));
  }

  for (let index = done.length; index < blocks.length; index++) {
    const rewritten = await job.rewrite(blocks[index], streams, index);
    done.push(await saveBlock(stage, `block-${index}`, blocks[index], rewritten));
    if (done.length < blocks.length) await saveStreams(stage, done.length, streams);
    await stage.remove(`streams-${index}`);
    advance();
  }
  for (const stream of streams) await stream.free();
  return done;
}

async function saveStreams(stage: Stage, nextBlock: number, streams: readonly AnyStream[]): Promise<void> {
  const tensors = streams.flatMap((stream, index) =>
    stream.batches.map((_, batch) => [`${index}.${batch}`, heldSource(stream.hidden(batch))] as const),
  );
  await stage.save(`streams-${nextBlock}`, null, tensors);
}

async function loadStreams<S>(
  engine: Engine,
  stage: Stage,
  nextBlock: number,
  sources: readonly StreamSource<S>[],
): Promise<S[] | undefined> {
  const saved = await stage.load(`streams-${nextBlock}`);
  if (!saved) return undefined;
  const streams: S[] = [];
  for (const [index, { batches, resume }] of sources.entries()) {
    const hidden: Held[] = [];
    for (const batch of batches.keys()) {
      hidden.push(await engine.activations.hold((await saved.tensors.get(`${index}.${batch}`)?.read()) as Floats));
    }
    streams.push(resume(engine, hidden, nextBlock));
  }
  return streams;
}
