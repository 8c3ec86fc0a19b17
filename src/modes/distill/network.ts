/** distill on an imported model. It needs no labels: the teacher's outputs are the targets. */
import type { Values } from "../../backends/backend.js";
import { ConfigError } from "../../core/errors.js";
import { AUGMENTATIONS, type Augmentation, keyOfExamples } from "../../data/examples/source.js";
import { fingerprint } from "../../model/fingerprint.js";
import { withWeights } from "../../model/model.js";
import { type Network, partFrom, wiringOf } from "../../model/network.js";
import type { OutputKind } from "../../model/network-outputs.js";
import { forwardOf } from "../../runtime/network-stream.js";
import { Random } from "../../tensor/random.js";
import { scalar } from "../../tensor/tensor.js";
import { outputLoss, targetOf } from "../../train/losses.js";
import { epochOrder } from "../../train/order.js";
import { Unit, type UnitOptions } from "../../train/unit.js";
import type { Learns } from "../keys-to-learn.js";
import type { NetworkSteps } from "../kinds.js";
import type { PlanContext } from "../mode.js";
import { giving, withEnergies } from "../network/outputs.js";
import {
  networkLearns,
  planNetworkTraining,
  requireComparable,
  requireGradients,
  splitExamples,
} from "../network/training.js";
import { meanLoss, requireChanged } from "../training.js";
import type { DistillConfig } from "./config.js";
import { distilled, type Student } from "./course.js";

const defaultsOf = ({ trainingTokens }: PlanContext): Parameters<typeof planNetworkTraining>[4] => ({
  tokens: Math.max(1e4, trainingTokens),
  autoScale: 0.2,
  validations: 10,
});

/** A classifier is sure of most examples, so at 1 a few of them would make up all of the gradient (arXiv 1503.02531). */
const TEMPERATURE = 4;

function optionsOf(
  { graph }: Network,
  learns: Learns,
  outputs: readonly OutputKind[],
  temperature = TEMPERATURE,
): UnitOptions {
  return { learns, loss: (g, value) => outputLoss(g, graph, outputs, value, temperature) };
}

function augmentationsOf({ augment }: DistillConfig, context: PlanContext): Augmentation["kinds"] {
  const { holdsImages } = context.examples().pool.source;
  if (augment?.length && !holdsImages)
    throw new ConfigError("distill.augment works on images, and data.calibration holds other arrays. Leave it out.");
  return augment ?? (holdsImages ? AUGMENTATIONS : []);
}

export const networkDistill: NetworkSteps<DistillConfig, undefined> = {
  plan(network, config, context) {
    requireChanged("distill", network, context.teacher);
    const { summary, notes, memoryBytes } = planNetworkTraining(
      "distill",
      config,
      network,
      context,
      defaultsOf(context),
    );
    requireComparable(
      "distill",
      context.examples().outputs.map(({ name }) => name),
      network,
      context.teacher,
    );
    requireGradients(
      "distill",
      partFrom(wiringOf(network)),
      optionsOf(network, networkLearns("distill", config.keys_to_learn, network), context.examples().outputs),
    );
    const augmented = augmentationsOf(config, context).join(" and ");
    return {
      model: network,
      summary: `${summary}, on the teacher's outputs${augmented && `, with ${augmented}`}`,
      notes,
      calibrates: true,
      memoryBytes,
    };
  },

  async apply(network, config, context) {
    const { teacher, seed } = context;
    const { pool } = context.examples();
    const outputs = await withEnergies(context.backend, teacher, context.examples());
    const settings = planNetworkTraining("distill", config, network, context, defaultsOf(context));
    const { training, validation } = splitExamples(network, settings, context);
    const [kinds, { batchSize }] = [augmentationsOf(config, context), settings];
    const stage = await context.openStage(
      keyOfExamples(pool),
      outputs,
      settings.steps,
      seed,
      await fingerprint(teacher),
    );
    const teach = await forwardOf(context.backend, giving(wiringOf(teacher), outputs));
    const feeds = async (indices: readonly number[], augmentation?: Augmentation): Promise<Values> => {
      const inputs = await pool.source.read(indices, augmentation);
      return {
        ...inputs,
        ...Object.fromEntries(Object.entries(await teach(inputs)).map(([name, value]) => [targetOf(name), value])),
      };
    };
    const exampleAt = epochOrder(training.length, seed, "distill");

    const open = async (model: Network, learns: Learns): Promise<Student<Network>> => {
      const unit = await Unit.open(
        context,
        [partFrom(wiringOf(model))],
        optionsOf(model, learns, outputs, config.temperature),
      );
      return {
        groups: [unit],
        async accumulate(place, weight) {
          const indices = Array.from({ length: batchSize }, (_, i) => training[exampleAt(place * batchSize + i)]);
          return (
            await unit.backward(
              await feeds(indices, { kinds, random: new Random(seed, `augment ${place}`) }),
              scalar(weight),
            )
          ).loss;
        },
        // The teacher may know the plain examples by heart, and is then easier to follow than on new ones.
        validate: () =>
          meanLoss(
            validation.map(({ count }) => count),
            async (batch) =>
              (
                await unit.forward(
                  await feeds(validation[batch].indices, { kinds, random: new Random(seed, `validation ${batch}`) }),
                )
              ).data[0],
          ),
        finish: async () => withWeights(model, new Map(Object.entries((await unit.finish())[0].weights))),
        free: () => unit.bank.clear(),
      };
    };
    return distilled(context, stage, {
      model: network,
      learns: networkLearns("distill", config.keys_to_learn, network),
      settings,
      open,
    });
  },
};
