import type { Block } from "../model/model.js";
import type { Part } from "../model/part.js";
import { makeSubBlock, type SubBlock, type SubBlockSpec } from "../model/sub-block.js";
import type { Encoding, Weight } from "../model/weight.js";
import type { Shape } from "../tensor/tensor.js";
import { savedTensors, savedWeight } from "./saved-weights.js";
import type { Saved, Stage } from "./stage.js";

/** A block after a mode, with what the mode has to say of it. */
export interface Rewritten<Report, P extends Part = SubBlock> {
  block: Block<P>;
  report: Report;
}

interface BlockRecord<Report> {
  specs: Part["spec"][];
  /** Of the weights that changed. The others are those of the block before. */
  encodings: Record<string, Encoding>;
  report: Report;
}

function weightsByName({ parts }: Block<Part>): Record<string, Weight> {
  return Object.assign({}, ...parts.map(({ weights }) => weights));
}

function fromRecord<Report, P extends Part>(
  before: Block<P>,
  { data, tensors }: Saved<BlockRecord<Report>>,
): Rewritten<Report, P> {
  const kept = weightsByName(before);
  const weightFor = (name: string, shape: Shape): Weight =>
    Object.hasOwn(data.encodings, name) ? savedWeight(name, shape, data.encodings[name], tensors) : kept[name];
  const parts = data.specs.map((spec, index): Part => {
    if (spec.kind !== "graph") return makeSubBlock(spec as SubBlockSpec, weightFor);
    // A part of an imported model does not follow from its spec, and so only its weights may change.
    const weights = Object.entries(before.parts[index].weights).map(([name, { shape }]) => [
      name,
      weightFor(name, shape),
    ]);
    return { ...before.parts[index], weights: Object.fromEntries(weights) };
  });
  return { block: { prefix: before.prefix, parts: parts as P[] }, report: data.report };
}

/** Returns the same block with its new weights on disk instead of in memory. */
export async function saveBlock<Report, P extends Part>(
  stage: Stage,
  name: string,
  before: Block<P>,
  { block, report }: Rewritten<Report, P>,
): Promise<Rewritten<Report, P>> {
  const kept = weightsByName(before);
  const changed = Object.entries(weightsByName(block)).filter(([key, weight]) => weight !== kept[key]);
  const record: BlockRecord<Report> = {
    specs: block.parts.map(({ spec }) => spec),
    encodings: Object.fromEntries(changed.map(([key, { encoding }]) => [key, encoding])),
    report,
  };
  const tensors = changed.flatMap(([key, weight]) => savedTensors(key, weight));
  return fromRecord(before, await stage.save(name, record, tensors));
}

export async function loadBlock<Report, P extends Part>(
  stage: Stage,
  name: string,
  before: Block<P>,
): Promise<Rewritten<Report, P> | undefined> {
  const saved = await stage.load<BlockRecord<Report>>(name);
  return saved && fromRecord(before, saved);
}
