/** How much to scale each input of a site. The weights' columns are multiplied by it, and the activations divided. */
import { type Backend, floatsIn } from "../../backends/backend.js";
import { buildGraph } from "../../graph/builder.js";
import { multiply } from "../../linalg/multiply.js";
import { takeRows } from "../../tensor/layout.js";
import { type Floats, floats } from "../../tensor/tensor.js";

/** For each channel: the largest magnitude, and the sum of them. */
export interface Magnitudes {
  peaks: Float32Array;
  sums: Float32Array;
}

const MAGNITUDES = buildGraph((g) => {
  const size = g.op("Abs", [g.input("x")]);
  g.output("peaks", g.op("ReduceMax", [size, g.int([0])]));
  g.output("sums", g.op("ReduceSum", [size, g.int([0])]));
});

/** Over the rows of all the matrices. */
export async function magnitudesOf(
  backend: Backend,
  count: number,
  matrix: (index: number) => Promise<Floats>,
): Promise<Magnitudes> {
  let total: Magnitudes | undefined;
  for (let index = 0; index < count; index++) {
    const results = await backend.run(MAGNITUDES, { x: await matrix(index) });
    const [peaks, sums] = ["peaks", "sums"].map((name) => floatsIn(results, name).data);
    total = {
      peaks: peaks.map((peak, i) => Math.max(peak, total?.peaks[i] ?? 0)),
      sums: sums.map((sum, i) => sum + (total?.sums[i] ?? 0)),
    };
  }
  return total as Magnitudes;
}

/** Keeps a channel that is all but dead from being scaled out of a 16-bit float's range. */
const WIDEST = 100;

/**
 * activationsᵅ ÷ weights¹⁻ᵅ, around a geometric mean of 1. Channels with the same entry in `rows` take the largest of
 * their magnitudes, and so one scale.
 */
export function balance(
  activations: Float32Array,
  weights: Float32Array,
  alpha: number,
  rows: readonly number[],
): Float32Array {
  const shared = (values: Float32Array): number[] => {
    const most = new Map<number, number>();
    for (const [i, row] of rows.entries()) most.set(row, Math.max(most.get(row) ?? 0, values[i]));
    return rows.map((row) => Number(most.get(row)));
  };
  const own = shared(weights);
  const logs = shared(activations).map((size, i) => alpha * Math.log(size) - (1 - alpha) * Math.log(own[i]));
  const usable = logs.filter(Number.isFinite);
  const mean = usable.reduce((sum, value) => sum + value, 0) / usable.length;
  return Float32Array.from(logs, (value) =>
    Number.isFinite(value) ? Math.max(1 / WIDEST, Math.min(WIDEST, Math.exp(value - mean))) : 1,
  );
}

/** The rounding that AWQ prepares for. */
export interface RoundingTarget {
  bits: number;
  groupSize: number;
}

/** Output channels are alike enough that so many tell one scaling from another. */
const SEARCHED_ROWS = 256;
const ALPHAS = Array.from({ length: 10 }, (_, i) => (i + 1) / 10);

/** What rounding the scaled weights to nearest changes in the unscaled ones. */
function roundingError({ shape, data }: Floats, scales: Float32Array, { bits, groupSize }: RoundingTarget): Floats {
  const [errors, [rows, columns], top] = [floats(shape), shape, 2 ** (bits - 1) - 0.5];
  for (let first = 0; first < rows * columns; first += columns) {
    for (let start = 0; start < columns; start += groupSize) {
      const end = Math.min(columns, start + groupSize);
      let step = 1e-30;
      for (let i = start; i < end; i++) step = Math.max(step, Math.abs(data[first + i] * scales[i]) / top);
      for (let i = start; i < end; i++)
        errors.data[first + i] =
          (step * Math.round((data[first + i] * scales[i]) / step)) / scales[i] - data[first + i];
    }
  }
  return errors;
}

/** AWQ (arXiv 2306.00978): of the powers of the mean magnitude, the one whose rounding error costs least on the inputs. */
export async function searchScales(
  backend: Backend,
  matrices: readonly Floats[],
  hessian: Floats,
  { sums }: Magnitudes,
  rows: readonly number[],
  target: RoundingTarget,
): Promise<Float32Array> {
  const stride = Math.ceil(matrices.reduce((sum, { shape }) => sum + shape[0], 0) / SEARCHED_ROWS);
  const samples = matrices.map((matrix) =>
    takeRows(
      matrix,
      [...new Array(Math.ceil(matrix.shape[0] / stride)).keys()].map((row) => row * stride),
    ),
  );
  const ones = sums.map(() => 1);
  let best: { scales: Float32Array; loss: number } = { scales: ones, loss: Number.POSITIVE_INFINITY };
  for (const scales of [ones, ...ALPHAS.map((alpha) => balance(sums, ones, alpha, rows))]) {
    let loss = 0;
    for (const errors of samples.map((sample) => roundingError(sample, scales, target))) {
      const { data } = await multiply(backend, errors, hessian);
      for (let i = 0; i < data.length; i++) loss += data[i] * errors.data[i];
    }
    if (loss < best.loss) best = { scales, loss };
  }
  return best.scales;
}
