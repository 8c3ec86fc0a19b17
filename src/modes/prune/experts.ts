/** Cutting a mixture of experts: whole experts, and the channels of those that stay. */
import type { Backend } from "../../backends/backend.js";
import { MomentSums } from "../../linalg/moments.js";
import { multiply } from "../../linalg/multiply.js";
import type { MoeSpec, Site } from "../../model/sub-block.js";
import { siteInputs } from "../../runtime/routed.js";
import { takeRows, transpose } from "../../tensor/layout.js";
import type { Floats } from "../../tensor/tensor.js";
import { refit, type Side, selectInputs } from "../refit.js";
import type { PruneConfig } from "./config.js";
import type { Draft } from "./draft.js";
import { factorForPruning } from "./factor.js";
import { range } from "./inits.js";
import { surgeon } from "./surgeon.js";
import { best } from "./survey.js";

/** The `count` best, rising. An expert whose score is not a number goes first. */
export function bestOf(scores: readonly (number | null)[], count: number): number[] {
  return best(range(scores.length), count, (expert) => (Number.isFinite(scores[expert]) ? Number(scores[expert]) : -1));
}

async function expertHessian(
  backend: Backend,
  site: Site,
  side: Side,
  width: number,
): Promise<{ hessian: Floats; rows: number }> {
  const sums = new MomentSums(backend, width, (g) => ({ x: g.input("x") }));
  let rows = 0;
  for (const batch of side.stream.batches.keys()) {
    const [x] = await siteInputs(backend, site, batch, [side]);
    await sums.add({ x });
    rows += x.shape[0];
  }
  return { hessian: sums.gram(), rows };
}

/**
 * Narrows each expert by Optimal Brain Surgeon on its own tokens, and refits it to its own former output.
 * @param side runs the draft as it is now
 */
export async function narrowExperts(
  backend: Backend,
  { refit: refits, damping }: Pick<PruneConfig, "refit" | "damping">,
  draft: Draft,
  side: Side,
  width: number,
  name: string,
): Promise<void> {
  const spec = draft.spec as MoeSpec;
  const units = range(spec.width);
  for (const site of draft.sites().filter(({ expert }) => expert)) {
    const [writer] = site.layers;
    const { hessian, rows } = await expertHessian(backend, site, side, spec.width);
    const weights = transpose(draft.weightOf(writer));
    const choose = await surgeon(backend, await factorForPruning(backend, hessian, rows, name, damping), weights);
    const removed = new Set(await choose({ span: 1, units, count: spec.width - width }));
    const inputs = units.filter((unit) => !removed.has(unit));
    let kept = takeRows(weights, inputs);
    if (refits) {
      const own = selectInputs({ hessian, cross: await multiply(backend, hessian, weights) }, inputs);
      const factor = await factorForPruning(backend, own.hessian, rows, name, damping);
      kept = await refit(backend, own.hessian, factor, kept, own.cross as Floats);
    }
    draft.narrowExpert(Number(site.expert?.index), inputs, transpose(kept));
  }
  draft.spec = { ...spec, width };
}
