import { weightFromTensors, weightToTensors } from "../formats/hf/weights.js";
import type { FileTensor } from "../formats/safetensors.js";
import type { Block } from "../model/model.js";
import { makeSubBlock, type SubBlockSpec } from "../model/sub-block.js";
import type { Encoding, Weight } from "../model/weight.js";
import type { Saved, Stage } from "./stage.js";

/** A block after a mode, with what the mode has to say of it. */
export interface Rewritten<Report> {
  block: Block;
  report: Report;
}

interface BlockRecord<Report> {
  specs: SubBlockSpec[];
  /** Of the weights that changed. The others are those of the block before. */
  encodings: Record<string, Encoding>;
  report: Report;
}

function weightsByName({ parts }: Block): Record<string, Weight> {
  return Object.assign({}, ...parts.map(({ weights }) => weights));
}

function fromRecord<Report>(before: Block, { data, tensors }: Saved<BlockRecord<Report>>): Rewritten<Report> {
  const kept = weightsByName(before);
  const take = (name: string): FileTensor => tensors.get(name) as FileTensor;
  const parts = data.specs.map((spec) =>
    makeSubBlock(spec, (name, shape) =>
      data.encodings[name] ? weightFromTensors(name, shape, data.encodings[name], take) : kept[name],
    ),
  );
  return { block: { prefix: before.prefix, parts }, report: data.report };
}

/** Returns the same block with its new weights on disk instead of in memory. */
export async function saveBlock<Report>(
  stage: Stage,
  name: string,
  before: Block,
  { block, report }: Rewritten<Report>,
): Promise<Rewritten<Report>> {
  const kept = weightsByName(before);
  const changed = Object.entries(weightsByName(block)).filter(([key, weight]) => weight !== kept[key]);
  const record: BlockRecord<Report> = {
    specs: block.parts.map(({ spec }) => spec),
    encodings: Object.fromEntries(changed.map(([key, { encoding }]) => [key, encoding])),
    report,
  };
  const tensors = changed.flatMap(([key, weight]) => weightToTensors(key, weight));
  return fromRecord(before, await stage.save(name, record, tensors));
}

export async function loadBlock<Report>(
  stage: Stage,
  name: string,
  before: Block,
): Promise<Rewritten<Report> | undefined> {
  const saved = await stage.load<BlockRecord<Report>>(name);
  return saved && fromRecord(before, saved);
}
