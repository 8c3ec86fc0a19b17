/** Fitting the layer that ends a sub-block, whether it adds to the stream itself or through a norm. */
import { type Backend, floatsIn } from "../../backends/backend.js";
import { buildGraph } from "../../graph/builder.js";
import { MomentSums, type Operands } from "../../linalg/moments.js";
import { closingSite, OUTPUT, type Site, type SubBlock } from "../../model/sub-block.js";
import { takeColumns, takeRows } from "../../tensor/layout.js";
import { type Floats, floats } from "../../tensor/tensor.js";
import { gatherStatistics, type Side, type SiteStatistics } from "../refit.js";
import type { Draft } from "./draft.js";

/** The norm takes each token's size away, so the fit does too. */
const BEFORE_NORM: Operands = (g) => {
  const output = g.op("Gemm", [g.input("theirs"), g.input("weight"), g.input("their_bias")], { transB: 1 });
  const energy = g.op("ReduceMean", [g.op("Mul", [output, output]), g.int([1])]);
  const share = g.op("Pow", [g.op("Add", [energy, g.float(1e-12)]), g.float(-0.5)]);
  return { x: g.op("Mul", [g.input("x"), share]), y: g.op("Mul", [g.op("Sub", [output, g.input("bias")]), share]) };
};

/**
 * With `cross` for the outputs that the student's writer should give: what its stream lacks of the teacher's or,
 * before a norm, the outputs of the teacher's own writer.
 * @param original what the teacher runs
 */
export async function writerStatistics(
  backend: Backend,
  site: Site,
  student: Side,
  original: SubBlock,
  teacher: Side,
): Promise<SiteStatistics> {
  if (site.residual) return gatherStatistics(backend, site, student, teacher);
  const { input, layers } = closingSite(original);
  const narrowed = (name: string): Floats | undefined => {
    const tensor = teacher.weights[name] as Floats | undefined;
    return tensor && teacher.channels ? takeRows(tensor, teacher.channels) : tensor;
  };
  const fixed = {
    weight: narrowed(`${layers[0]}.weight`) as Floats,
    their_bias: narrowed(`${layers[0]}.bias`) ?? floats([1]),
    bias: student.weights[`${site.layers[0]}.bias`] ?? floats([1]),
  };
  const sums = new MomentSums(backend, student.weights[`${site.layers[0]}.weight`].shape[1], BEFORE_NORM);
  for (const batch of student.stream.batches.keys()) {
    const x = await student.stream.value(batch, student, site.input);
    await sums.add({ ...fixed, x, theirs: await teacher.stream.value(batch, teacher, input) });
  }
  return { hessian: sums.gram(), cross: sums.cross() };
}

/** Tokens are weighted as in the refit of a residual site. */
const GAIN_SUMS = buildGraph((g) => {
  const [hidden, wanted] = [g.input("hidden"), g.input("wanted")];
  const energy = g.op("ReduceMean", [g.op("Mul", [wanted, wanted]), g.int([1])]);
  const [added, missing] = [g.input("output"), wanted].map((stream) => g.op("Sub", [stream, hidden]));
  const weighted = g.op("Div", [added, g.op("Sqrt", [g.op("Add", [energy, g.float(1e-12)])])]);
  g.output("own", g.op("ReduceSum", [g.op("Mul", [weighted, added]), g.int([0])]));
  g.output("cross", g.op("ReduceSum", [g.op("Mul", [weighted, missing]), g.int([0])]));
});

/** Holds the gain of a channel to which the sub-block adds next to nothing near what it was. */
const GAIN_DAMPING = 1e-3;

/** Scales each gain of the norm after the writer, if there is one, to bring the student's stream nearest the teacher's. */
export async function refitPostNorm(
  backend: Backend,
  draft: Draft,
  stream: Side["stream"],
  teacher: Side,
): Promise<void> {
  if (!draft.spec.postNorm) return;
  const student = draft.loaded();
  const [own, cross] = [0, 1].map(() => new Float64Array(draft.spec.hiddenSize));
  for (const batch of stream.batches.keys()) {
    const wanted = await teacher.stream.value(batch, teacher, OUTPUT);
    const sums = await backend.run(GAIN_SUMS, {
      hidden: await stream.hidden(batch).read(),
      output: await stream.fresh(batch, student),
      wanted: teacher.channels ? takeColumns(wanted, teacher.channels) : wanted,
    });
    for (const [channel, value] of floatsIn(sums, "own").data.entries()) own[channel] += value;
    for (const [channel, value] of floatsIn(sums, "cross").data.entries()) cross[channel] += value;
  }
  const ridge = (GAIN_DAMPING * own.reduce((sum, value) => sum + value, 0)) / own.length || 1;
  draft.scalePostNorm((channel) => (cross[channel] + ridge) / (own[channel] + ridge));
}
