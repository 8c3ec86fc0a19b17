/**
 * Refitting: a linear layer is fitted, by least squares, to map the compressed model's input to the original's
 * output, so that it also undoes the errors made before it. docs/quantization.md has the formulas.
 */
import { type Backend, floatsIn } from "../backends/backend.js";
import { buildGraph } from "../graph/builder.js";
import type { Graph } from "../graph/graph.js";
import { GramSum } from "../linalg/moments.js";
import { multiply } from "../linalg/multiply.js";
import { OUTPUT, type Site } from "../model/sub-block.js";
import type { Loaded, Stream } from "../runtime/stream.js";
import { submatrix } from "../tensor/layout.js";
import { type Floats, floats, type RowRange } from "../tensor/tensor.js";

/** A model at one sub-block. */
export interface Side extends Loaded {
  readonly stream: Stream;
}

/** Sums over the calibration tokens, with X (`[tokens, in]`) the student's input at a site. */
export interface SiteStatistics {
  /** XᵀX */
  hessian: Floats;
  /**
   * XᵀD; absent without a teacher. At a residual site, D is what the layer should add to the student's stream to make
   * it the teacher's. Elsewhere D is the teacher's input less X, which serves every layer of the site.
   */
  cross?: Floats;
  residual: boolean;
}

const POWER = Number(process.env.X_POWER ?? 0);

function crossGraph(residual: boolean): Graph {
  return buildGraph((g) => {
    let x = g.input("x");
    let difference = g.op("Sub", [g.input("wanted"), g.input("current")]);
    if (residual) {
      difference = g.op("Sub", [difference, g.input("bias")]);
      const energy = g.op("ReduceMean", [g.op("Mul", ["wanted", "wanted"]), g.int([1])]);
      const weight = g.op("Pow", [g.op("Add", [energy, g.float(1e-12)]), g.float(-POWER / 2)]);
      [x, difference] = [x, difference].map((value) => g.op("Mul", [value, weight]));
      g.output("weighted", x);
    }
    g.output("after", g.op("Gemm", [x, difference, g.input("before")], { transA: 1 }, "after"));
  });
}

const [INPUT_CROSS, RESIDUAL_CROSS] = [crossGraph(false), crossGraph(true)];

export async function gatherStatistics(
  backend: Backend,
  { input, layers, residual }: Site,
  student: Side,
  teacher?: Side,
): Promise<SiteStatistics> {
  let gram: GramSum | undefined;
  let cross: Floats | undefined;
  for (const batch of student.stream.batches.keys()) {
    let x = await student.stream.value(batch, student, input);
    if (teacher) {
      const wanted = await teacher.stream.value(batch, teacher, residual ? OUTPUT : input);
      const sums = await backend.run(residual ? RESIDUAL_CROSS : INPUT_CROSS, {
        x,
        wanted,
        current: residual ? await student.stream.hidden(batch).read() : x,
        bias: student.weights[`${layers[0]}.bias`] ?? floats([1]),
        before: cross ?? floats([x.shape[1], wanted.shape[1]]),
      });
      cross = floatsIn(sums, "after");
      if (residual) x = floatsIn(sums, "weighted");
    }
    gram ??= new GramSum(backend, x.shape[1]);
    await gram.add(x);
  }
  if (!gram) throw new TypeError("Statistics need at least one batch");
  return { hessian: gram.total(), cross, residual };
}

/**
 * Xᵀ(Y − X Wᵀ) for the output channels `rows`, whose weights are `transposed` (`[in, rows]`). The refit adds H⁻¹ times
 * this to them.
 */
export function refitGradient(
  backend: Backend,
  { hessian, cross, residual }: Required<SiteStatistics>,
  transposed: Floats,
  rows: RowRange,
): Promise<Floats> {
  if (!residual) return multiply(backend, cross, transposed);
  return multiply(backend, hessian, transposed, { from: submatrix(cross, [0, cross.shape[0]], rows) });
}
