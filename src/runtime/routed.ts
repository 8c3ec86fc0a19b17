/** What calibration sees of a mixture of experts. */
import { type Backend, floatsIn } from "../backends/backend.js";
import { buildGraph } from "../graph/builder.js";
import { HIDDEN, type MoeSpec, type Site } from "../model/sub-block.js";
import { AFFINITY } from "../model/sub-blocks/moe.js";
import { takeRows } from "../tensor/layout.js";
import { type Floats, int64s } from "../tensor/tensor.js";
import { type Loaded, sliceFor } from "./flow.js";
import type { Stream } from "./stream.js";

/** A model at one sub-block. */
type Side = Loaded & { readonly stream: Stream };

const BEST = buildGraph((g) => {
  const [values, indices] = g.multi("TopK", [g.input(AFFINITY), g.input("count", { dtype: "int64" })], 2);
  g.output("values", values);
  g.output("indices", indices, { dtype: "int64" });
});

/** Each token's `count` best experts, the best first, and their affinities: `[tokens, count]`. */
export async function bestExperts(
  backend: Backend,
  side: Side,
  batch: number,
  count: number,
): Promise<{ experts: Int32Array; affinities: Float32Array }> {
  const affinity = await side.stream.value(batch, side, AFFINITY);
  const results = await backend.run(BEST, { [AFFINITY]: affinity, count: int64s([1], [count]) });
  return {
    experts: Int32Array.from(results.indices.data as BigInt64Array, Number),
    affinities: floatsIn(results, "values").data,
  };
}

/** How many of the stream's tokens the router sends to each expert. */
export async function expertTokens(backend: Backend, { experts, perToken }: MoeSpec, side: Side): Promise<number[]> {
  const counts = new Array<number>(experts).fill(0);
  for (const batch of side.stream.batches.keys()) {
    for (const expert of (await bestExperts(backend, side, batch, perToken)).experts) counts[expert]++;
  }
  return counts;
}

/** An expert is calibrated on no less than this much of an even share of each batch. */
const LEAST_SHARE = 0.5;

/** The tokens that the expert gets. Where those are few, the tokens that it came nearest to getting are added. */
async function calibrationRows(
  backend: Backend,
  side: Side,
  batch: number,
  expert: number,
  perToken: number,
): Promise<number[]> {
  const { shape, data } = await side.stream.value(batch, side, AFFINITY);
  const [tokens, experts] = shape;
  const { affinities } = await bestExperts(backend, side, batch, perToken);
  const rows = Array.from({ length: tokens }, (_, token) => token);
  const margins = rows.map((token) => data[token * experts + expert] - affinities[(token + 1) * perToken - 1]);
  const least = Math.ceil((LEAST_SHARE * tokens * perToken) / experts);
  const routed = rows.filter((token) => margins[token] >= 0);
  return routed.length >= least ? routed : rows.sort((a, b) => margins[b] - margins[a]).slice(0, least);
}

/**
 * What the layers of `site` read in one batch, on each side. The rows are the same tokens on all sides, and there is
 * at least one: for a routed expert, the first side's router picks them.
 */
export async function siteInputs(
  backend: Backend,
  site: Site,
  batch: number,
  sides: readonly Side[],
): Promise<Floats[]> {
  const { input, expert } = site;
  const rows = expert && (await calibrationRows(backend, sides[0], batch, expert.index, expert.perToken));
  const values: Floats[] = [];
  for (const side of sides) {
    const { graph, weights, stream } = side;
    if (!rows) {
      values.push(await stream.value(batch, side, input));
      continue;
    }
    const hidden = takeRows(await stream.hidden(batch).read(), rows);
    const normed = await backend.run(sliceFor(graph, [], expert.stream), { ...weights, [HIDDEN]: hidden });
    const feeds = { ...weights, [expert.entry]: normed[expert.stream] };
    values.push(floatsIn(await backend.run(sliceFor(graph, [expert.entry], input), feeds), input));
  }
  return values;
}
