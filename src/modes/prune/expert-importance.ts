/** Puzzle's two ways to rank a layer's experts. */
import { type Backend, floatsIn } from "../../backends/backend.js";
import { tokenCount } from "../../data/batches.js";
import { buildGraph } from "../../graph/builder.js";
import type { Graph } from "../../graph/graph.js";
import { sliceGraph } from "../../graph/slice.js";
import { HIDDEN, type MoeSpec, makeSubBlock } from "../../model/sub-block.js";
import { CHOSEN_OUTPUTS, CHOSEN_WEIGHTS } from "../../model/sub-blocks/moe.js";
import { placeholder } from "../../model/weight.js";
import { bestExperts } from "../../runtime/routed.js";
import type { Side } from "../refit.js";
import type { PruneConfig } from "./config.js";

/**
 * `errors`, `[tokens, perToken]`: the mean squared change of a token's output when that one of its experts is masked,
 * and the next best steps in. All follow from one pass in which each token has one expert more.
 */
function maskingGraph(spec: MoeSpec): Graph {
  const { perToken, routing } = spec;
  const wider = makeSubBlock(
    { ...spec, perToken: perToken + 1, routing: { ...routing, normalize: false, scale: 1 } },
    (_, shape) => placeholder(shape, { kind: "float", dtype: "float32" }),
  );
  const graph = buildGraph((g) => {
    const value = g.inline(wider.graph, (name, type) => g.input(name, type));
    // Row j leaves out the j-th best. So the last row is the choice as it really is.
    const places = Array.from({ length: perToken + 1 }, (_, place) => place);
    const others = g.float(places.flatMap((left) => places.map((place) => Number(place !== left))));
    const masks = g.op("Reshape", [others, g.int([places.length, places.length])]);
    let weights = g.op("Mul", [g.op("Unsqueeze", [value(CHOSEN_WEIGHTS), g.int([1])]), masks]);
    const sums = (): string => g.op("Add", [g.op("ReduceSum", [weights, g.int([2])]), g.float(1e-20)]);
    if (routing.normalize) weights = g.op("Div", [weights, sums()]);
    const [masked, real] = g.multi("Split", [weights, g.int([perToken, 1])], 2, { axis: 1 });
    const shift = g.op("Mul", [g.op("Sub", [masked, real]), g.float(routing.scale)]);
    const change = g.op("MatMul", [shift, value(CHOSEN_OUTPUTS)]);
    g.output("errors", g.op("ReduceMean", [g.op("Mul", [change, change]), g.int([2])]));
  });
  return sliceGraph(graph, [], ["errors"]);
}

/** For each expert: the squared error from masking it on its tokens, times its share of all tokens. */
async function maskingScores(backend: Backend, spec: MoeSpec, side: Side): Promise<number[]> {
  const [graph, tokens] = [maskingGraph(spec), tokenCount(side.stream.batches)];
  const scores = new Array<number>(spec.experts).fill(0);
  for (const batch of side.stream.batches.keys()) {
    const feeds = { ...side.weights, [HIDDEN]: await side.stream.hidden(batch).read() };
    const { data } = floatsIn(await backend.run(graph, feeds), "errors");
    const { experts } = await bestExperts(backend, side, batch, spec.perToken);
    for (const [pair, expert] of experts.entries()) scores[expert] += data[pair] / tokens;
  }
  return scores;
}

/**
 * The expert with the fewest tokens goes, its tokens move to their next choice, and so on. The score is the order.
 * @param ballots for each token, all experts with the best first
 */
export function rankedChoice(ballots: readonly ArrayLike<number>[], experts: number, perToken: number): number[] {
  const voters = Array.from({ length: experts }, (): number[] => []);
  const next = new Int32Array(ballots.length);
  const order = new Array<number>(experts).fill(-1);
  const vote = (token: number): void => {
    const ballot = ballots[token];
    while (next[token] < experts && order[ballot[next[token]]] >= 0) next[token]++;
    if (next[token] < experts) voters[ballot[next[token]++]].push(token);
  };
  for (const token of ballots.keys()) for (let i = 0; i < perToken; i++) vote(token);
  for (let round = 0; round < experts; round++) {
    const left = [...order.keys()].filter((expert) => order[expert] < 0);
    const least = left.reduce((best, expert) => (voters[expert].length <= voters[best].length ? expert : best));
    order[least] = round;
    for (const token of voters[least].splice(0)) vote(token);
  }
  return order;
}

/** The higher, the more an expert matters. There must be more experts than a token takes. */
export async function expertScores(
  backend: Backend,
  criterion: PruneConfig["expert_importance"],
  spec: MoeSpec,
  side: Side,
): Promise<number[]> {
  if (criterion !== "ranked_choice") return maskingScores(backend, spec, side);
  const ballots: Int32Array[] = [];
  for (const batch of side.stream.batches.keys()) {
    const { experts } = await bestExperts(backend, side, batch, spec.experts);
    for (let start = 0; start < experts.length; start += spec.experts)
      ballots.push(experts.subarray(start, start + spec.experts));
  }
  return rankedChoice(ballots, spec.experts, spec.perToken);
}
