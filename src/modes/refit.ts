/**
 * Refitting: a linear layer is fitted, by least squares, to map the compressed model's input to the original's
 * output, so that it also undoes the errors made before it. docs/refitting.md has the formulas.
 */
import { type Backend, floatsIn } from "../backends/backend.js";
import { buildGraph, type GraphBuilder } from "../graph/builder.js";
import { ByteMomentSums } from "../linalg/byte-moments.js";
import { type Cholesky, solveInPlace } from "../linalg/cholesky.js";
import { MomentSums, type Operands } from "../linalg/moments.js";
import { add, multiply } from "../linalg/multiply.js";
import { OUTPUT, type Site } from "../model/sub-block.js";
import type { Loaded } from "../runtime/flow.js";
import { siteInputs } from "../runtime/routed.js";
import type { Stream } from "../runtime/stream.js";
import { takeColumns, takeRows } from "../tensor/layout.js";
import { type Floats, floats } from "../tensor/tensor.js";

/** A model at one sub-block. */
export interface Side extends Loaded {
  readonly stream: Stream;
  /** Of a teacher: its residual channels that the student still has, if not all. */
  readonly channels?: readonly number[];
  /** Of a student: how the site's layers will round their input. */
  readonly round?: (x: Floats) => Promise<Floats>;
}

/** Sums over the calibration tokens, with X (`[tokens, in]`) the student's input at a site. */
export interface SiteStatistics {
  /** XᵀX */
  hessian: Floats;
  /**
   * XᵀY; absent without a teacher. At a residual site, Y is what the layer must add to the student's stream to make it
   * the teacher's. Elsewhere Y is the teacher's input, from which the wanted output of each layer follows.
   */
  cross?: Floats;
}

const ALONE: Operands = (g) => ({ x: g.input("x") });
const AT_INPUT: Operands = (g) => ({ x: g.input("x"), y: g.input("wanted") });

/**
 * Each token's squared error is divided by the stream's root mean square there. Unweighted, the few tokens with huge
 * activations would decide the fit. Dividing by the mean square would be fair to every token, but attention leans on
 * those few, and with heads pruned that does far worse.
 */
function residualTerms(g: GraphBuilder): { missing: string; weight: string } {
  const wanted = g.input("wanted");
  const energy = g.op("ReduceMean", [g.op("Mul", [wanted, wanted]), g.int([1])]);
  const weight = g.op("Pow", [g.op("Add", [energy, g.float(1e-12)]), g.float(-0.25)]);
  return { missing: g.op("Sub", [g.op("Sub", [wanted, g.input("hidden")]), g.input("bias")]), weight };
}

const AT_RESIDUAL: Operands = (g) => {
  const { missing, weight } = residualTerms(g);
  return { x: g.op("Mul", [g.input("x"), weight]), y: g.op("Mul", [missing, weight]) };
};

const RESIDUAL_TERMS = buildGraph((g) => {
  for (const [name, value] of Object.entries(residualTerms(g))) g.output(name, value);
});

/** What the operands read, for each batch. */
async function* siteFeeds(
  backend: Backend,
  site: Site,
  student: Side,
  teacher?: Side,
): AsyncIterable<Record<string, Floats>> {
  const { layers, residual } = site;
  for (const batch of student.stream.batches.keys()) {
    const [exact, input] = await siteInputs(
      backend,
      site,
      batch,
      teacher && !residual ? [student, teacher] : [student],
    );
    const x = student.round ? await student.round(exact) : exact;
    const wanted = residual ? await teacher?.stream.value(batch, teacher, OUTPUT) : input;
    if (!wanted) yield { x };
    else if (!residual) yield { x, wanted };
    else {
      yield {
        x,
        wanted: teacher?.channels ? takeColumns(wanted, teacher.channels) : wanted,
        hidden: await student.stream.hidden(batch).read(),
        bias: (student.weights[`${layers[0]}.bias`] as Floats | undefined) ?? floats([1]),
      };
    }
  }
}

function inputSize({ layers }: Site, { graph }: Side): number {
  return Number(graph.inputs.get(`${layers[0]}.weight`)?.shape?.[1]);
}

export async function gatherStatistics(
  backend: Backend,
  site: Site,
  student: Side,
  teacher?: Side,
): Promise<SiteStatistics> {
  const operands = !teacher ? ALONE : site.residual ? AT_RESIDUAL : AT_INPUT;
  const sums = new MomentSums(backend, inputSize(site, student), operands);
  for await (const feeds of siteFeeds(backend, site, student, teacher)) await sums.add(feeds);
  return { hessian: sums.gram(), cross: sums.cross() };
}

/** The same from products in int8, on a backend that has them. */
export async function gatherByteStatistics(
  backend: Backend,
  site: Site,
  student: Side,
  teacher?: Side,
): Promise<SiteStatistics> {
  const sums = new ByteMomentSums(backend, inputSize(site, student), teacher !== undefined);
  for await (const feeds of siteFeeds(backend, site, student, teacher)) {
    const terms = feeds.hidden && (await backend.run(RESIDUAL_TERMS, feeds));
    await sums.add(
      terms
        ? { x: feeds.x, y: floatsIn(terms, "missing"), weights: floatsIn(terms, "weight").data }
        : { x: feeds.x, y: feeds.wanted },
    );
  }
  const { gram, cross } = await sums.finish();
  return { hessian: gram, cross };
}

/** The statistics that these inputs alone, in this order, would have given. */
export function selectInputs({ hessian, cross }: SiteStatistics, inputs: ArrayLike<number>): SiteStatistics {
  return { hessian: takeColumns(hessian, inputs, inputs), cross: cross && takeRows(cross, inputs) };
}

/**
 * Wᵀ + H⁻¹ Xᵀ(Y − X Wᵀ), where `factor` is of H with its damping, which holds the result near the weights.
 * @param transposed Wᵀ, `[in, out]`
 * @param wanted XᵀY for the wanted outputs Y, `[in, out]`
 */
export async function refit(
  backend: Backend,
  hessian: Floats,
  factor: Cholesky,
  transposed: Floats,
  wanted: Floats,
): Promise<Floats> {
  const change = await multiply(backend, hessian, transposed, { from: wanted });
  await solveInPlace(backend, factor, change);
  return add(backend, transposed, change);
}
