import { note, startTask } from "../core/monitor.js";
import type { Block } from "../model/model.js";
import type { Part } from "../model/part.js";
import { elementCount, type Floats } from "../tensor/tensor.js";
import { type Held, heldSource } from "./activations.js";
import type { Engine, Flow, StreamSource } from "./flow.js";
import { loadBlock, type Rewritten, saveBlock } from "./saved-blocks.js";
import { isOwn, type Share, ShareDone } from "./share.js";
import type { Stage } from "./stage.js";

/** Small streams are saved after each block. Larger ones take so long to write that they wait for this much work. */
const [SMALL_BYTES, SAVE_EVERY_MS] = [16e6, 30e3];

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
  /**
   * Leaves the streams where `rewrite` would, bit for bit, without its work. Only a job whose blocks do not depend on
   * each other's results can, and that lets processes share them.
   */
  pass?(block: Block<P>, streams: readonly S[], index: number): Promise<void>;
  /** Removes what was kept only to resume within that block. It may be called again for the same block. */
  saved?(index: number): Promise<void>;
}

/**
 * Rewrites a model one block at a time. Each finished block goes to `stage`, and now and then the streams, so that
 * the same job goes on from there and gives the same bytes as one that was never stopped.
 *
 * With `context.share`, a job that has `pass` rewrites only the blocks of that share, and then throws ShareDone.
 */
export async function streamBlocks<Report, P extends Part, S extends AnyStream>(
  context: Engine & { share?: Share },
  stage: Stage,
  job: BlockJob<Report, P, S>,
): Promise<Rewritten<Report, P>[]> {
  const { blocks, title, pass } = job;
  const share = pass && context.share;
  const done: Rewritten<Report, P>[] = [];
  for (const [index, block] of blocks.entries()) {
    const saved = await loadBlock<Report, P>(stage, `block-${index}`, block);
    if (saved) done[index] = saved;
    else if (!pass) break;
  }
  const finish = async (): Promise<Rewritten<Report, P>[]> => {
    if (share) throw new ShareDone();
    // A process that was killed may have left these, for a block that another has finished since.
    for (const index of blocks.keys()) {
      await stage.remove(`streams-${index}`);
      await job.saved?.(index);
    }
    return done;
  };
  if (blocks.every((_, index) => done[index])) {
    note(context, `${title}: all ${blocks.length} blocks are taken from an earlier run.`);
    return finish();
  }

  await job.prepare?.();
  const own = [...blocks.keys()].filter((index) => !share || isOwn(share, index));
  const missing = own.filter((index) => !done[index]);
  if (missing.length === 0) return finish();
  let [start, streams]: [number, S[] | undefined] = [missing[0], undefined];
  while (start > 0 && !streams) {
    streams = await loadStreams(context, stage, start, job.streams);
    if (!streams) start--;
  }
  const todo = pass ? missing : own.slice(start);
  if (streams) note(context, `${title}: resuming after block ${start} of ${blocks.length}.`);
  const advance = startTask(context, title, own.length, "blocks", own.length - todo.length);
  if (!streams) {
    streams = [];
    for (const source of job.streams) streams.push(await source.begin(context));
  }

  let [savedAt, savedTime] = [start, performance.now()];
  for (const index of todo) {
    for (let passed = start; passed < index; passed++) await pass?.(blocks[passed], streams, passed);
    const rewritten = await job.rewrite(blocks[index], streams, index);
    done[index] = await saveBlock(stage, `block-${index}`, blocks[index], rewritten);
    if (index !== todo.at(-1) && isWorthSaving(streams, performance.now() - savedTime)) {
      await saveStreams(stage, index + 1, streams);
      await stage.remove(`streams-${savedAt}`);
      [savedAt, savedTime] = [index + 1, performance.now()];
    }
    await job.saved?.(index);
    start = index + 1;
    advance();
  }
  await stage.remove(`streams-${savedAt}`);
  for (const stream of streams) await stream.free();
  return finish();
}

function isWorthSaving(streams: readonly AnyStream[], milliseconds: number): boolean {
  const held = streams.flatMap((stream) => stream.batches.map((_, batch) => stream.hidden(batch)));
  return (
    milliseconds >= SAVE_EVERY_MS || held.reduce((sum, { shape }) => sum + 4 * elementCount(shape), 0) < SMALL_BYTES
  );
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
