/** bypass on an imported model. */
import type { Values } from "../../backends/backend.js";
import { exampleBatches, keyOfExamples } from "../../data/examples/source.js";
import { fingerprint } from "../../model/fingerprint.js";
import type { Block } from "../../model/model.js";
import type { NetworkPart } from "../../model/network.js";
import type { OutputKind } from "../../model/network-outputs.js";
import { streamBlocks } from "../../runtime/block-streaming.js";
import { activationBytes, load, NetworkStream, partsAlignedWith } from "../../runtime/network-stream.js";
import type { Tensor } from "../../tensor/tensor.js";
import { dropCheckpoints } from "../../train/loop.js";
import { outputLoss, targetOf } from "../../train/losses.js";
import type { UnitOptions } from "../../train/unit.js";
import type { NetworkSteps } from "../kinds.js";
import { withEnergies } from "../network/outputs.js";
import {
  networkLearns,
  planNetworkTraining,
  requireComparable,
  requireGradients,
  splitExamples,
} from "../network/training.js";
import { narrowed } from "../network/walk.js";
import { requireChanged } from "../training.js";
import { checkpointKey, trainBlock } from "./block.js";
import type { BypassConfig } from "./config.js";

const DEFAULTS = { tokens: 4096, autoScale: 1, validations: 4 };

/** What a block is judged by: the value that it hands on, or in the last block the model's outputs. */
function endsOf({ exit }: NetworkPart, outputs: readonly OutputKind[]): readonly OutputKind[] {
  return exit ? [{ name: exit, kind: "values", width: 1 }] : outputs;
}

function lossOf(part: NetworkPart, outputs: readonly OutputKind[]): NonNullable<UnitOptions["loss"]> {
  return (g, value) => outputLoss(g, part.graph, endsOf(part, outputs), value);
}

export const networkBypass: NetworkSteps<BypassConfig, undefined> = {
  plan(network, config, context) {
    const { teacher } = context;
    requireChanged("bypass", network, teacher);
    const plan = planNetworkTraining("bypass", config, network, context, DEFAULTS);
    const { outputs } = context.examples();
    const learns = networkLearns("bypass", config.keys_to_learn, network);
    for (const [part] of network.blocks.map(({ parts }) => parts)) {
      requireComparable(
        "bypass",
        endsOf(part, outputs).map(({ name }) => name),
        network,
        teacher,
      );
      requireGradients("bypass", part, { learns, loss: lossOf(part, outputs) });
    }
    const streams = 3 * (plan.trainingSamples + plan.validationSamples) * activationBytes(teacher).largest;
    return {
      model: network,
      summary: `${plan.summary} for each block, on the ${config.inputs}'s inputs`,
      notes: plan.notes,
      calibrates: true,
      memoryBytes: plan.memoryBytes + Math.min(streams, context.activationBudget),
    };
  },

  async apply(network, config, context) {
    const { teacher, seed } = context;
    const { pool } = context.examples();
    const outputs = await withEnergies(context.backend, teacher, context.examples());
    const plan = planNetworkTraining("bypass", config, network, context, DEFAULTS);
    const settings = { ...plan, seed, learns: networkLearns("bypass", config.keys_to_learn, network) };
    const data = splitExamples(network, plan, context);
    const training = exampleBatches(data.training, plan.batchSize, network.trial.fixed);
    const batches = [...training, ...data.validation];
    const stage = await context.openStage(
      keyOfExamples(pool),
      outputs,
      batches,
      plan.steps,
      seed,
      await fingerprint(teacher),
      network.lineage,
    );
    const source = NetworkStream.source(network, pool.source, batches);
    const imitated = partsAlignedWith(network, teacher);
    // On the teacher's inputs the student's own stream is never read, so it need not come from the trained block.
    const pass = async (
      { parts: [part] }: Block<NetworkPart>,
      [own, theirs]: readonly NetworkStream[],
      index: number,
    ) => {
      await own.advance(await load(part), part.exit);
      await theirs.advance(await load(imitated[index]), part.exit);
    };

    const done = await streamBlocks(context, stage, {
      title: "Training blocks",
      blocks: network.blocks,
      streams: [source, source],
      pass: config.inputs === "teacher" ? pass : undefined,
      saved: (index) => dropCheckpoints(stage, checkpointKey(index)),
      async rewrite(block, [own, theirs], index) {
        const [[part], original, entry] = [
          block.parts,
          await load(imitated[index]),
          network.blocks[index - 1]?.parts[0].exit,
        ];
        const wanted = async (batch: number, name: string): Promise<Tensor> =>
          narrowed(await theirs.value(batch, original, name), network.lineage?.[name]);
        const feeds = async (batch: number): Promise<Values> => {
          const values: Record<string, Tensor> = { ...(await own.given(batches[batch], part.graph.inputs)) };
          if (entry)
            values[entry] = config.inputs === "teacher" ? await wanted(batch, entry) : await own.hidden(batch).read();
          for (const { name } of endsOf(part, outputs)) values[targetOf(name)] = await wanted(batch, name);
          return values;
        };
        const lessons = {
          training: training.length,
          validation: data.validation.map(({ count }) => count),
          feeds,
          loss: lossOf(part, outputs),
        };
        const { parts, report } = await trainBlock(context, stage, block, index, lessons, settings);
        await own.advance(await load(parts[0]), part.exit);
        await theirs.advance(original, part.exit);
        return { block: { ...block, parts }, report };
      },
    });
    return {
      model: { ...network, blocks: done.map(({ block }) => block) },
      report: { steps: plan.steps, blocks: done.map(({ report }) => report) },
    };
  },
};
