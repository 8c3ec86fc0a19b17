/** The variants of one sub-block, each fitted by itself on the teacher's stream. */
import type { Backend } from "../../backends/backend.js";
import { tokenCount } from "../../data/batches.js";
import type { Cholesky } from "../../linalg/cholesky.js";
import { closingSite, linearSpec, type MoeSpec, type Role, roleOf, type SubBlock } from "../../model/sub-block.js";
import { takeRows, transpose } from "../../tensor/layout.js";
import type { Floats } from "../../tensor/tensor.js";
import { inputsOf } from "../prune/chooser.js";
import { Draft } from "../prune/draft.js";
import { expertScores } from "../prune/expert-importance.js";
import { bestOf } from "../prune/experts.js";
import { factorForPruning } from "../prune/factor.js";
import { linearDraft } from "../prune/linear.js";
import { surgeon } from "../prune/surgeon.js";
import { refitPostNorm, writerStatistics } from "../prune/writer.js";
import { methodOf, quantizeSchema } from "../quantize/config.js";
import { encodeLayers, prepareSolver, type Solver } from "../quantize/layer.js";
import { withCalibratedScales } from "../quantize/scales.js";
import { gatherStatistics, refit, type Side, type SiteStatistics, selectInputs } from "../refit.js";
import { FLOAT_PRECISION, type Precision } from "./config.js";
import { type Size, type Slot, sizeOfPart } from "./space.js";

/** A smaller size in floats, or the full size at a lower precision. */
export interface Variant {
  size: Size;
  precision: Precision;
}

/** In the order in which `buildVariants` gives them. */
export function variantsOf({ sizes: [full, ...smaller], formats }: Slot): Variant[] {
  const precisions = [...formats.keys()].filter((precision) => precision !== FLOAT_PRECISION);
  return [
    ...smaller.map((size): Variant => ({ size, precision: FLOAT_PRECISION })),
    ...precisions.map((precision) => ({ size: full, precision })),
  ];
}

/** Gives each variant, one at a time; undefined for the no-op. */
export async function* buildVariants(backend: Backend, slot: Slot, teacher: Side): AsyncIterable<SubBlock | undefined> {
  const { part, sizes, formats } = slot;
  const tokens = tokenCount(teacher.stream.batches);
  let gathered: SiteStatistics | undefined;
  const closingStatistics = async (): Promise<SiteStatistics> => {
    gathered ??= await writerStatistics(backend, closingSite(part), teacher, part, teacher);
    return gathered;
  };
  const smaller = sizes
    .slice(1)
    .filter((size) => size !== "linear")
    .filter(Boolean);
  if (smaller.length > 0) {
    yield* part.spec.kind === "moe"
      ? withFewerExperts(backend, part, smaller, teacher)
      : pruned(backend, slot, smaller, teacher, await closingStatistics());
  }
  if (sizes.indexOf("linear") > 0) yield await replaced(backend, slot, teacher);
  if (sizes.includes(0)) yield undefined;

  const quantizing = [...formats].filter(([precision]) => precision !== FLOAT_PRECISION);
  if (quantizing.length === 0) return;
  // Alone in the teacher there is nothing to refit, and the sweeps would change little of a ranking.
  const method = { ...methodOf(quantizeSchema.parse({}), tokens), refit: false, sweeps: 0 };
  const solvers: (Solver | undefined)[] = [];
  for (const site of part.sites) {
    const { hessian } = site.residual ? await closingStatistics() : await gatherStatistics(backend, site, teacher);
    solvers.push(await prepareSolver(backend, { hessian }, false, method));
  }
  for (const [, own] of quantizing) {
    const weights = { ...part.weights };
    for (const [site, { layers }] of part.sites.entries()) {
      const names = layers.filter((layer) => own[layer]);
      const given = names.map((layer) => ({ weight: part.weights[`${layer}.weight`], encoding: own[layer] }));
      for (const [i, weight] of (await encodeLayers(backend, given, method, solvers[site])).entries())
        weights[`${names[i]}.weight`] = weight;
    }
    yield await withCalibratedScales(backend, { ...part, weights }, teacher);
  }
}

async function replaced(backend: Backend, { part, prefix }: Slot, teacher: Side): Promise<SubBlock> {
  const draft = linearDraft(part, teacher, linearSpec(roleOf(part.spec) as Role, part.spec));
  const { stream } = teacher;
  const { hessian, cross } = await writerStatistics(
    backend,
    draft.closingSite(),
    { ...draft.loaded(), stream },
    part,
    teacher,
  );
  const factor = await factorForPruning(backend, hessian, tokenCount(stream.batches), prefix + part.spec.kind);
  const fitted = await refit(backend, hessian, factor, draft.weightOf(draft.writer), cross as Floats);
  draft.set(`${draft.writer}.weight`, transpose(fitted));
  await refitPostNorm(backend, draft, stream, teacher);
  return draft.build();
}

async function* withFewerExperts(
  backend: Backend,
  part: SubBlock,
  counts: readonly number[],
  teacher: Side,
): AsyncIterable<SubBlock> {
  const scores = await expertScores(backend, "mse", part.spec as MoeSpec, teacher);
  for (const count of counts) {
    const draft = new Draft(part, teacher.weights);
    draft.keepExperts(bestOf(scores, count));
    yield draft.build();
  }
}

/** The sizes fall, so one run of the surgeon passes through them all, and each keeps a subset of the one before. */
async function* pruned(
  backend: Backend,
  { part, prefix }: Slot,
  sizes: readonly number[],
  teacher: Side,
  statistics: SiteStatistics,
): AsyncIterable<SubBlock> {
  const factorOf = (hessian: Floats): Promise<Cholesky> =>
    factorForPruning(backend, hessian, tokenCount(teacher.stream.batches), prefix + part.spec.kind);
  const source = new Draft(part, teacher.weights);
  const weights = transpose(source.weightOf(source.writer));
  const full = Number(sizeOfPart(part));
  const span = weights.shape[0] / full;
  const choose = await surgeon(backend, await factorOf(statistics.hessian), weights);
  let units = Array.from({ length: full }, (_, unit) => unit);
  for (const size of sizes) {
    const removed = new Set(await choose({ span, units, count: units.length - size }));
    units = units.filter((unit) => !removed.has(unit));
    const inputs = inputsOf(units, span);
    const { hessian, cross } = selectInputs(statistics, inputs);
    const draft = new Draft(part, teacher.weights);
    draft.keepInner(inputs);
    draft.setKvHeads(units.map((unit) => [unit]));
    const fitted = await refit(backend, hessian, await factorOf(hessian), takeRows(weights, inputs), cross as Floats);
    draft.set(`${draft.writer}.weight`, transpose(fitted));
    await refitPostNorm(backend, draft, teacher.stream, teacher);
    yield draft.build();
  }
}
