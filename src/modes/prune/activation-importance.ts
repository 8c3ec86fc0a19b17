/** Puzzle's importance scores, from the inputs x (`[tokens, in]`) of a layer with the weights W (`[out, in]`). */
import { type Backend, floatsIn } from "../../backends/backend.js";
import { buildGraph, type GraphBuilder } from "../../graph/builder.js";
import type { Graph } from "../../graph/graph.js";
import { type Floats, floats, int64s } from "../../tensor/tensor.js";
import { cheapest } from "./chooser.js";

/** The layer's input for each calibration batch. */
export interface Inputs {
  batches: number;
  read(batch: number): Promise<Floats>;
}

const overTokens = (g: GraphBuilder, x: string): string => g.op("ReduceMean", [x, g.int([0])]);

/** ‖W[:, i]‖ × mean |xᵢ| */
const CHANNELS = buildGraph((g) => {
  const reach = g.op("ReduceL2", [g.input("weight"), g.int([0])]);
  g.output("scores", g.op("Mul", [reach, overTokens(g, g.op("Abs", [g.input("x")]))]));
});

/** mean ‖W[:, g] x_g‖, for the inputs g from `start` to `end`. */
const GROUP = buildGraph((g) => {
  const range = [g.input("start", { dtype: "int64" }), g.input("end", { dtype: "int64" }), g.int([1])];
  const own = ["x", "weight"].map((name) => g.op("Slice", [g.input(name), ...range]));
  g.output("scores", overTokens(g, g.op("ReduceL2", [g.op("Gemm", own, { transB: 1 }), g.int([1])])));
});

/** Each unit's contribution by itself, summed over the batches. */
export async function independentScores(
  backend: Backend,
  inputs: Inputs,
  weight: Floats,
  span: number,
): Promise<Float64Array> {
  const scores = new Float64Array(weight.shape[1] / span);
  for (let batch = 0; batch < inputs.batches; batch++) {
    const x = await inputs.read(batch);
    const channels = span === 1 ? floatsIn(await backend.run(CHANNELS, { x, weight }), "scores").data : undefined;
    for (const unit of scores.keys()) {
      if (channels) scores[unit] += channels[unit];
      else {
        const [start, end] = [unit, unit + 1].map((edge) => int64s([1], [edge * span]));
        scores[unit] += floatsIn(await backend.run(GROUP, { x, weight, start, end }), "scores").data[0];
      }
    }
  }
  return scores;
}

/** mean ‖s + xᵢ W[:, i]‖, where s is what the channels that are masked already leave missing from the output. */
function remainderGraph(scaleByMagnitude: boolean): Graph {
  return buildGraph((g) => {
    const [x, weight] = [g.input("x"), g.input("weight")];
    const [full, pruned] = [x, g.op("Mul", [x, g.input("mask")])].map((own) =>
      g.op("Gemm", [own, weight], { transB: 1 }),
    );
    const norm = (y: string): string => g.op("ReduceL2", [y, g.int([1])]);
    const ratio = (): string => g.op("Div", [norm(pruned), g.op("Add", [norm(full), g.float(1e-8)])]);
    const missing = g.op("Sub", [scaleByMagnitude ? g.op("Mul", [full, ratio()]) : full, pruned]);
    // ‖s‖² + xᵢ (2 s·Wᵢ + xᵢ ‖Wᵢ‖²), which needs no tensor of tokens × channels × outputs.
    const overlap = g.op("Gemm", [missing, weight], { alpha: { float: 2 } });
    const own = g.op("Mul", [
      x,
      g.op("Add", [overlap, g.op("Mul", [x, g.op("ReduceSumSquare", [weight, g.int([0])])])]),
    ]);
    const squared = g.op("Relu", [g.op("Add", [g.op("ReduceSumSquare", [missing, g.int([1])]), own])]);
    g.output("scores", overTokens(g, g.op("Sqrt", [g.op("Add", [squared, g.float(1e-8)])])));
  });
}

/** How many of `channels` go after each batch, so that none is left after the last. */
function removalSchedule(channels: number, batches: number): number[] {
  if (channels >= batches)
    return Array.from(
      { length: batches },
      (_, batch) => Math.floor(channels / batches) + Number(batch < channels % batches),
    );
  const counts = new Array<number>(batches).fill(0);
  for (let j = 1; j <= channels; j++) counts[Math.floor((j * batches) / channels) - 1] = 1;
  return counts;
}

/** Removes channels batch by batch, each time those whose loss would leave least missing. The score is the order. */
export async function iterativeScores(
  backend: Backend,
  inputs: Inputs,
  weight: Floats,
  scaleByMagnitude: boolean,
): Promise<Float64Array> {
  const channels = weight.shape[1];
  const graph = remainderGraph(scaleByMagnitude);
  const mask = floats([channels], new Float32Array(channels).fill(1));
  const [order, sums] = [new Float64Array(channels), new Float64Array(channels)];
  let removed = 0;
  for (const [batch, count] of removalSchedule(channels, inputs.batches).entries()) {
    const { data } = floatsIn(await backend.run(graph, { x: await inputs.read(batch), weight, mask }), "scores");
    for (const channel of sums.keys()) sums[channel] += data[channel];
    if (count === 0) continue;
    const units = [...sums.keys()].filter((channel) => mask.data[channel] === 1);
    for (const channel of cheapest({ span: 1, units, count }, count, (unit) => sums[unit])) {
      mask.data[channel] = 0;
      order[channel] = removed++;
    }
    sums.fill(0);
  }
  return order;
}
