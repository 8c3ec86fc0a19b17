import { InputError } from "../../core/errors.js";
import { note } from "../../core/monitor.js";
import { formatCount } from "../../core/units.js";
import type { Examples } from "../../data/examples/source.js";
import { fingerprint } from "../../model/fingerprint.js";
import { type Network, wiringOf } from "../../model/network.js";
import type { Mode, PlanContext } from "../mode.js";
import { requireFloatLayers, walkingMemory } from "../network/plan.js";
import { type FastnasConfig, fastnasSchema } from "./config.js";
import { realize, type Trimming, trimmed, trimmingOf } from "./realize.js";
import { openScorer, requireScorable } from "./scorer.js";
import { binarySearch, mipSearch, totalLoss } from "./search.js";
import { sensitivityMap } from "./sensitivity.js";
import { COST_NAMES, type Costs, describeFrozen, Space } from "./space.js";

/** Scoring a candidate takes about this many multiply-accumulates, within these numbers of samples. */
const SCORING = { macs: 8e9, least: 32, most: 256 };

/** Candidates are scored on examples from the pool's end, which nothing is fitted on. */
function splitExamples(
  space: Space,
  config: FastnasConfig,
  context: PlanContext,
): Record<"fitting" | "scoring", Examples> {
  const { calibration, pool } = context.examples();
  const { source, indices } = pool;
  if (indices.length < 2)
    throw new InputError("fastnas needs 2 examples or more, and data.calibration gives 1. Give more.");
  const usual = Math.max(SCORING.least, Math.min(SCORING.most, Math.floor(SCORING.macs / space.original.flops)));
  const count = Math.min(indices.length - 1, config.scoring_samples ?? Math.min(usual, Math.ceil(indices.length / 4)));
  return {
    fitting: { source, indices: calibration.indices.slice(0, indices.length - count) },
    scoring: { source, indices: indices.slice(-count) },
  };
}

function profileOf(space: Space): Record<"min" | "centroid" | "max", Costs> {
  return { min: space.costsOf(space.evenly(1)), centroid: space.costsOf(space.evenly(0.5)), max: space.original };
}

/** The profile, for the plan. */
function describeSpace(space: Space): string[] {
  const profile = Object.entries(profileOf(space));
  const costs = COST_NAMES.map((name) => {
    const bound = space.budget[name];
    const sizes = profile.map(([which, own]) => `${which} ${formatCount(own[name])}`).join(", ");
    return `fastnas ${name}: ${sizes}${bound ? `; the bound of ${formatCount(Math.floor(bound))} can be met` : ""}.`;
  });
  const exponent = space.dimensions.reduce((sum, { choices }) => sum + Math.log10(choices.length), 0);
  const size = exponent < 9 ? Math.round(10 ** exponent).toLocaleString("en") : `about 1e${Math.round(exponent)}`;
  return [...costs, `fastnas searches ${size} sub-networks.`, ...describeFrozen(space.frozen)];
}

export const fastnas: Mode<FastnasConfig, Trimming, Network> = {
  name: "fastnas",
  schema: fastnasSchema,

  plan(network, config, context) {
    requireFloatLayers("fastnas", network);
    const space = new Space(network, config);
    requireScorable(config, context.examples());
    splitExamples(space, config, context);
    const fits = space.meets(space.evenly(0));
    return {
      model: trimmed(network, trimmingOf(space, space.standIn()), space.tracer).model,
      summary: fits
        ? "nothing to cut: the model is within the bounds"
        : `${space.dimensions.length} sizes by ${config.searcher} search${config.refit ? ", with refitting" : ""} (sizes below are an example)`,
      notes: describeSpace(space),
      calibrates: true,
      memoryBytes: walkingMemory(network, context),
    };
  },

  async apply(network, config, context) {
    const space = new Space(network, config);
    const outline = { budget: space.budget, profile: profileOf(space), frozen: space.frozen };
    if (space.meets(space.evenly(0)))
      return {
        model: network,
        state: { removed: {}, kernels: {} },
        report: { ...outline, dimensions: [], solutions: [] },
      };
    const { fitting, scoring } = splitExamples(space, config, context);
    const scorer = await openScorer(network, config, scoring, context);
    const map = await sensitivityMap(context, network, space, scorer, fitting, config.refit);
    // Where scores tie, as accuracies do, the milder cut is the safer one.
    const losses = map.map((own) => own.losses.map((loss, i, { length }) => loss + 1e-9 * (i / length) ** 2));
    const subnets = await (config.searcher === "mip" ? mipSearch : binarySearch)(space, losses, config.num_solutions);

    const results: { model: Network; state: Trimming; score: number }[] = [];
    for (const subnet of subnets) {
      const state = trimmingOf(
        space,
        subnet,
        map.map(({ order }) => order),
      );
      const model = await realize(context, network, space, state, fitting, config.refit);
      const stage = context.namedStage("score", await fingerprint(network), await fingerprint(model), scorer.key);
      const score = (await stage.remember("score", () => scorer.score(wiringOf(model)))) ?? Number.NEGATIVE_INFINITY;
      results.push({ model, state, score });
      note(
        context,
        `Solution ${results.length} of ${subnets.length}: ${formatCount(space.costsOf(subnet).flops)} flops, score ${score.toPrecision(3)}.`,
      );
    }
    const best = results.reduce((kept, { score }, index) => (score > results[kept].score ? index : kept), 0);
    const report = {
      ...outline,
      score: { name: scorer.name, original: scorer.original },
      dimensions: space.dimensions.map(({ name, choices, group }, index) => {
        const sizes = choices.map((size) => size * (group?.unitSize ?? 1));
        return { name, choices: sizes, losses: map[index].losses, chosen: sizes[subnets[best][index]] };
      }),
      solutions: subnets.map((subnet, index) => ({
        ...space.costsOf(subnet),
        estimated_loss: totalLoss(losses, subnet),
        score: results[index].score,
        kept: index === best,
      })),
    };
    return { model: results[best].model, state: results[best].state, report };
  },

  restore: (network, _config, trimming) => trimmed(network, trimming).model,
};
