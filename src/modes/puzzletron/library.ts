/** The variants of one sub-block, each fitted by itself on the teacher's stream. */
import type { Backend } from "../../backends/backend.js";
import { tokenCount } from "../../data/batches.js";
import type { Cholesky } from "../../linalg/cholesky.js";
import type { Loaded } from "../../runtime/stream.js";
import { takeRows, transpose } from "../../tensor/layout.js";
import { dequantize } from "../../tensor/quantized.js";
import type { Floats } from "../../tensor/tensor.js";
import { inputsOf } from "../prune/chooser.js";
import { Draft } from "../prune/draft.js";
import { factorForPruning } from "../prune/factor.js";
import { surgeon } from "../prune/surgeon.js";
import { methodOf, quantizeSchema } from "../quantize/config.js";
import { prepareSolver, quantizeLayer, type Solver } from "../quantize/layer.js";
import { gatherStatistics, refit, type Side, type SiteStatistics, selectInputs } from "../refit.js";
import type { Precision } from "./config.js";
import { type Slot, sizeOfPart } from "./space.js";

/** A smaller size in floats, or the full size at a lower precision. */
export interface Variant {
  size: number;
  precision: Precision;
}

/** In the order in which `buildVariants` gives them. */
export function variantsOf({ sizes: [full, ...smaller], formats }: Slot): Variant[] {
  const precisions = [...formats.keys()].filter((precision) => precision !== "bf16");
  return [
    ...smaller.map((size): Variant => ({ size, precision: "bf16" })),
    ...precisions.map((precision) => ({ size: full, precision })),
  ];
}

/** Gives each variant ready to run, one at a time; undefined for the no-op. */
export async function* buildVariants(backend: Backend, slot: Slot, teacher: Side): AsyncIterable<Loaded | undefined> {
  const { part, sizes, formats } = slot;
  const tokens = tokenCount(teacher.stream.batches);
  let gathered: SiteStatistics | undefined;
  const writerStatistics = async (): Promise<SiteStatistics> => {
    gathered ??= await gatherStatistics(backend, part.sites[1], teacher, teacher);
    return gathered;
  };
  const smaller = sizes.slice(1).filter(Boolean);
  if (smaller.length > 0) yield* pruned(backend, slot, smaller, teacher, await writerStatistics());
  if (sizes.includes(0)) yield undefined;

  const quantizing = [...formats].filter(([precision]) => precision !== "bf16");
  if (quantizing.length === 0) return;
  // Alone in the teacher there is nothing to refit, and the sweeps would change little of a ranking.
  const method = { ...methodOf(quantizeSchema.parse({}), tokens), refit: false, sweeps: 0 };
  const hessians = [await gatherStatistics(backend, part.sites[0], teacher), await writerStatistics()];
  const solvers: (Solver | undefined)[] = [];
  for (const { hessian } of hessians) solvers.push(await prepareSolver(backend, { hessian }, false, method));
  for (const [, own] of quantizing) {
    const weights = { ...teacher.weights };
    for (const [site, { layers }] of part.sites.entries()) {
      for (const layer of layers) {
        const name = `${layer}.weight`;
        weights[name] = dequantize(await quantizeLayer(backend, part.weights[name], own[layer], method, solvers[site]));
      }
    }
    yield { graph: part.graph, weights };
  }
}

/** The sizes fall, so one run of the surgeon passes through them all, and each keeps a subset of the one before. */
async function* pruned(
  backend: Backend,
  { part, prefix }: Slot,
  sizes: readonly number[],
  teacher: Side,
  statistics: SiteStatistics,
): AsyncIterable<Loaded> {
  const factorOf = (hessian: Floats): Promise<Cholesky> =>
    factorForPruning(backend, hessian, teacher.stream, prefix + part.spec.kind);
  const source = new Draft(part, teacher.weights);
  const weights = transpose(source.weightOf(source.writer));
  const span = weights.shape[0] / sizeOfPart(part);
  const choose = await surgeon(backend, await factorOf(statistics.hessian), weights);
  let units = Array.from({ length: sizeOfPart(part) }, (_, unit) => unit);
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
    yield draft.loaded();
  }
}
