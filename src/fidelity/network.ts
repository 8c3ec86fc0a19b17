/** The check for imported models: agreement with the original always, and accuracy where there are labels. */
import type { Values } from "../backends/backend.js";
import { InputError, messageOf, RunError } from "../core/errors.js";
import { startTask } from "../core/monitor.js";
import { type Examples, exampleBatches } from "../data/examples/source.js";
import { type Network, shapeIn } from "../model/network.js";
import type { OutputKind } from "../model/network-outputs.js";
import type { Engine } from "../runtime/flow.js";
import { batchesFor, load, NetworkStream, partsAlignedWith } from "../runtime/network-stream.js";
import { widen } from "../tensor/float-formats.js";
import { argmaxRows, takeAlong } from "../tensor/layout.js";
import { elementCount, type Floats, floats, rowsOf, sameShape, type Tensor } from "../tensor/tensor.js";
import type { FidelityScores, OutputScore } from "./check.js";
import { type LayerError, sumOfErrors } from "./layer-errors.js";
import { comparePositions, type PositionScore } from "./metrics.js";
import { bandOfError, bandsOf, type PhaseSummary, summarize, worstBand } from "./summary.js";

export interface NetworkRunner {
  readonly path: string;
  run(inputs: Values): Promise<Values>;
  close(): Promise<void>;
}

function asFloats(tensor: Tensor): Floats {
  if (tensor.dtype === "float32") return tensor;
  const isBits = (tensor.dtype === "float16" || tensor.dtype === "bfloat16") && tensor.data instanceof Uint16Array;
  return isBits ? widen(tensor) : floats(tensor.shape, Float32Array.from(tensor.data as ArrayLike<number>, Number));
}

/** Sums for one output. Where the original's own value is not finite, only the same value is right. */
class Tally {
  error = 0;
  size = 0;
  runs = 0;
  /** Runs in which the two shapes differed, as when another number of boxes is found. */
  unlike = 0;

  add(wanted: Floats, found: Floats): void {
    const alike = sameShape(wanted.shape, found.shape);
    this.runs++;
    if (!alike) this.unlike++;
    for (let i = 0; alike && i < wanted.data.length; i++) {
      const value = wanted.data[i];
      if (!Number.isFinite(value) && Object.is(value, found.data[i])) continue;
      this.size += Number.isFinite(value) ? value ** 2 : 0;
      this.error += (value - found.data[i]) ** 2;
    }
  }

  /** Capped, since JSON has no Inf or NaN. */
  relative(): number {
    const ratio = this.error === 0 ? 0 : Math.sqrt(this.error / this.size);
    return Number.isNaN(ratio) ? MAX_ERROR : Math.min(ratio, MAX_ERROR);
  }
}

const MAX_ERROR = 1e6;

/** `[rows, classes]`. Other values than scores are read as logits too, so that every report has the same keys. */
function logitsOf({ shape, data }: Floats, { kind }: OutputKind): Floats {
  const width = Math.max(1, shape.at(-1) ?? 1);
  const values = data.map((value) =>
    kind === "probabilities" ? Math.log(value + 1e-30) : Number.isFinite(value) || kind === "logits" ? value : 0,
  );
  return values.length > 0 ? floats([values.length / width, width], values) : floats([1, 1]);
}

function meanOf(scores: readonly PositionScore[]): PositionScore {
  const mean = (key: keyof PositionScore): number => scores.reduce((sum, score) => sum + score[key], 0) / scores.length;
  return {
    kl: mean("kl"),
    ear: mean("ear"),
    mismatch: mean("mismatch"),
    baseNll: mean("baseNll"),
    candidateNll: mean("candidateNll"),
  };
}

/** The first output that scores classes gives the KL, the top-1 mismatch and the accuracy. */
export async function compareNetworks(
  engine: Omit<Engine, "activations">,
  network: Network,
  [base, candidate]: readonly NetworkRunner[],
  examples: Examples,
  outputs: readonly OutputKind[],
  seed: number,
): Promise<FidelityScores> {
  const { source } = examples;
  const main = outputs.find(({ kind }) => kind !== "values") ?? outputs[0];
  const [tallies, scores, right] = [outputs.map(() => new Tally()), [] as PositionScore[][], [0, 0]];
  let labelled = 0;
  const advance = startTask(engine, "Checking fidelity", examples.indices.length, "examples");
  for (const { indices, count } of batchesFor(network, examples)) {
    const inputs = await source.read(indices);
    const theirs = await base.run(inputs);
    const ours = await candidate.run(inputs).catch((error) => {
      throw new InputError(
        `${candidate.path} does not take the inputs of ${base.path} (${messageOf(error)}). Compare a model with one made from it.`,
      );
    });
    for (const [i, output] of outputs.entries()) {
      if (!ours[output.name])
        throw new InputError(
          `${candidate.path} lacks the output ${output.name}. Compare a model with one made from it.`,
        );
      const [wanted, found] = [theirs, ours]
        .map((own) => asFloats(own[output.name]))
        .map((own) => (count < indices.length && own.shape[0] === indices.length ? rowsOf(own, [0, count]) : own));
      tallies[i].add(wanted, found);
      if (output !== main) continue;

      const logits = [wanted, sameShape(wanted.shape, found.shape) ? found : floats(wanted.shape)].map((own) =>
        logitsOf(own, main),
      );
      const labels = main.kind !== "values" && logits[0].shape[0] === count ? source.labels : undefined;
      const actual = Int32Array.from(
        labels ? indices.slice(0, count).map((index) => labels[index]) : argmaxRows(logits[0]),
      );
      const rows = await comparePositions(engine.backend, logits[0], logits[1], actual);
      const bad = rows.find(({ kl }) => !Number.isFinite(kl));
      if (bad)
        throw new RunError(
          `${(Number.isFinite(bad.baseNll) ? candidate : base).path} gives scores that are Inf or NaN. Check its weights, and data.mean and data.std.`,
        );
      const each = rows.length % count === 0 ? rows.length / count : rows.length;
      for (let first = 0; first < rows.length; first += each) scores.push([meanOf(rows.slice(first, first + each))]);
      for (const [row, { baseTop, candidateTop }] of labels ? rows.entries() : []) {
        for (const [side, top] of [baseTop, candidateTop].entries()) right[side] += Number(top === actual[row]);
        labelled++;
      }
    }
    advance(count);
  }
  const overall = summarize(scores, seed) as PhaseSummary;
  const errors = outputs.map(
    ({ name, kind }, i): OutputScore => ({
      name,
      kind: kind === "values" ? kind : "classes",
      relative_error: tallies[i].relative(),
      ...(tallies[i].unlike > 0 && { other_shape: tallies[i].unlike / tallies[i].runs }),
    }),
  );
  const bands = bandsOf(overall);
  const verdicts = errors.map(({ kind, relative_error, other_shape = 0 }) =>
    kind === "values" ? bandOfError(Math.max(relative_error, other_shape)) : bands.verdict,
  );
  return {
    prefill: null,
    generation: null,
    overall,
    bands: { ...bands, verdict: worstBand(verdicts) },
    token_accuracy: null,
    kl_by_position: [],
    outputs: errors,
    ...(labelled > 0 && { accuracy: { base: right[0] / labelled, candidate: right[1] / labelled, n: labelled } }),
  };
}

const TIMING = { warmUp: 2, least: 5, most: 200, ms: 1000 };

/** Examples a second in the smallest batch, from the median run. The models take turns, so that a busy machine slows all. */
export async function measureSpeed(
  { trial }: Network,
  runners: readonly NetworkRunner[],
  { source, indices }: Examples,
): Promise<number[]> {
  const [batch] = exampleBatches(indices, trial.fixed ? trial.batch : 1, true);
  const [inputs, times, deadline] = [
    await source.read(batch.indices),
    runners.map((): number[] => []),
    performance.now() + TIMING.ms,
  ];
  for (
    let round = -TIMING.warmUp;
    round < TIMING.least || (round < TIMING.most && performance.now() < deadline);
    round++
  ) {
    for (const [i, runner] of runners.entries()) {
      const start = performance.now();
      await runner.run(inputs);
      if (round >= 0) times[i].push(performance.now() - start);
    }
  }
  return times.map((own) => (1000 * batch.indices.length) / own.sort((a, b) => a - b)[own.length >> 1]);
}

/** The error of the value that each block hands on, over one batch. Empty where the two models cannot be matched. */
export async function measureBlockErrors(
  engine: Engine,
  original: Network,
  model: Network,
  examples: Examples,
): Promise<LayerError[]> {
  const exits = model.blocks.flatMap(({ parts }) => parts[0].exit ?? []);
  const sizeOf = ({ graph }: Network, name: string): number => elementCount(shapeIn(graph, name) ?? [0]);
  if (!exits.every((exit) => sizeOf(model, exit) === sizeOf(original, exit) || model.lineage?.[exit])) return [];
  const batches = batchesFor(original, examples).slice(0, 1);
  const [own, theirs] = [0, 1].map(() => new NetworkStream(engine, examples.source, batches));
  const [imitated, errors] = [partsAlignedWith(model, original), [] as LayerError[]];
  for (const [layer, exit] of exits.entries()) {
    await own.advance(await load(model.blocks[layer].parts[0]), exit);
    await theirs.advance(await load(imitated[layer]), exit);
    const [kept, whole, found] = [model.lineage?.[exit], await theirs.hidden(0).read(), await own.hidden(0).read()];
    const [rows = 1] = found.shape;
    const wanted = floats(
      [rows, found.data.length / rows],
      (kept ? takeAlong(whole, kept.axis, kept.indices) : whole).data,
    );
    errors.push({ layer, error: sumOfErrors(wanted, found) / rows });
  }
  for (const stream of [own, theirs]) await stream.free();
  return errors;
}
