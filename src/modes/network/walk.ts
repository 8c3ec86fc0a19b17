/** Going through an imported model's layers in order, with its own stream and that of the model it imitates. */
import { type Examples, keyOfExamples } from "../../data/examples/source.js";
import type { Node } from "../../graph/graph.js";
import { fingerprint } from "../../model/fingerprint.js";
import type { Kept, Network, NetworkPart } from "../../model/network.js";
import { type Layer, layersOf, UNROUNDED } from "../../model/network-layers.js";
import { readFloats, type Weight } from "../../model/weight.js";
import { streamBlocks } from "../../runtime/block-streaming.js";
import { batchesFor, load, NetworkStream, partsAlignedWith } from "../../runtime/network-stream.js";
import { takeAlong } from "../../tensor/layout.js";
import type { Floats } from "../../tensor/tensor.js";
import type { ModeContext } from "../mode.js";
import type { Batched, NetworkSide } from "./statistics.js";

/** Where the walk is. The layers before it have their new weights already. */
export interface Stop {
  node: Node;
  /** If the node is one. */
  layer?: Layer;
  part: NetworkPart;
  student: NetworkSide;
  /** The teacher's value of that name, with the channels that the student has. */
  wanted(name: string): Batched;
}

export interface Walk {
  title: string;
  student: Network;
  teacher: Network;
  /** Where the student's values have fewer channels. */
  kept?: Readonly<Record<string, Kept>>;
  examples: Examples;
  /** What else the result depends on. */
  settings: unknown;
  /** Gives the weights that change there. */
  visit(stop: Stop): Promise<Record<string, Weight> | undefined>;
}

export function narrowed(value: Floats, kept: Kept | undefined): Floats {
  return kept ? takeAlong(value, kept.axis, kept.indices) : value;
}

/** The student with its new weights. */
export async function walkLayers(
  context: ModeContext,
  { title, student, teacher, kept, examples, settings, visit }: Walk,
): Promise<Network> {
  const prints = [await fingerprint(student), await fingerprint(teacher)];
  const stage = context.namedStage("layers", title, prints, kept, keyOfExamples(examples), settings);
  const source = NetworkStream.source(student, examples.source, batchesFor(teacher, examples));
  const imitated = partsAlignedWith(student, teacher);
  const done = await streamBlocks(context, stage, {
    title,
    blocks: student.blocks,
    streams: [source, source],
    async rewrite({ prefix, parts: [part] }, [stream, theirs], index) {
      const [weights, values] = [{ ...part.weights }, { ...(await load(part)).weights }];
      const [side, original] = [{ graph: part.graph, weights: values, stream }, await load(imitated[index])];
      const wanted = (own: string): Batched => {
        const name = own.replace(UNROUNDED, "");
        return async (batch) => narrowed(await theirs.value(batch, original, name), kept?.[name]);
      };
      const layers = layersOf(part);
      for (const node of part.graph.nodes) {
        const layer = layers.find((own) => own.node === node);
        const changed = await visit({ node, layer, part: { ...part, weights }, student: side, wanted });
        for (const [name, weight] of Object.entries(changed ?? {}))
          [weights[name], values[name]] = [weight, await readFloats(weight)];
      }
      await stream.advance(side, part.exit);
      await theirs.advance(original, part.exit);
      return { block: { prefix, parts: [{ ...part, weights }] }, report: null };
    },
  });
  return { ...student, blocks: done.map(({ block }) => block) };
}
