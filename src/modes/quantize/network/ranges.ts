/** The range that each activation's 8 bits cover. */
import { floatsIn } from "../../../backends/backend.js";
import { RunError } from "../../../core/errors.js";
import { startTask } from "../../../core/monitor.js";
import type { Examples } from "../../../data/examples/source.js";
import { sliceGraph } from "../../../graph/slice.js";
import type { Network, Wiring } from "../../../model/network.js";
import type { Engine } from "../../../runtime/flow.js";
import { batchesFor, forwardOf } from "../../../runtime/network-stream.js";
import type { ActivationGrid } from "./activations.js";

export interface Calibrator {
  method: "minmax" | "percentile" | "mse";
  percentile: number;
  /** Symmetric around 0, in int8. */
  signed: boolean;
}

/** Twice this many bins, half on each side of 0. */
const BINS = 2048;

/** Counts in bins of equal width. When a value is past the last, the width doubles and bins merge in pairs. */
export class Histogram {
  low = 0;
  high = 0;
  private width = 0;
  private counts = new Float64Array(2 * BINS);

  add(values: Float32Array): void {
    let { low, high } = this;
    for (let i = 0; i < values.length; i++) {
      // Math.max keeps a NaN, whatever follows it.
      if (values[i] < low) low = values[i];
      else if (!(values[i] <= high)) high = Math.max(high, values[i]);
    }
    Object.assign(this, { low, high });
    const reach = Math.max(-low, high);
    if (!(reach > 0 && Number.isFinite(reach))) return;
    this.width ||= reach / (BINS - 1);
    while (reach >= this.width * BINS) {
      const merged = new Float64Array(2 * BINS);
      for (const [bin, count] of this.counts.entries()) merged[(bin + BINS) >> 1] += count;
      [this.counts, this.width] = [merged, 2 * this.width];
    }
    const [{ counts }, inverse] = [this, 1 / this.width];
    // Zeros are exact on every grid, so they are left out.
    for (let i = 0; i < values.length; i++) if (values[i] !== 0) counts[(values[i] * inverse + BINS) | 0]++;
  }

  /** The middle of each bin that is not empty, rising, with its count. */
  bins(): [value: number, count: number][] {
    return [...this.counts].flatMap((count, bin): [number, number][] =>
      count > 0 ? [[(bin - BINS + 0.5) * this.width, count]] : [],
    );
  }
}

function gridOver(low: number, high: number, signed: boolean): ActivationGrid {
  const scale = Math.fround(Math.max(signed ? Math.max(-low, high) / 127 : (high - low) / 255, 1e-20));
  return low === high ? { scale: 1, zeroPoint: 0 } : { scale, zeroPoint: signed ? 0 : Math.round(-low / scale) };
}

export function chooseGrid(histogram: Histogram, { method, percentile, signed }: Calibrator): ActivationGrid {
  const [{ low, high }, bins] = [histogram, histogram.bins()];
  if (method === "minmax" || bins.length === 0) return gridOver(low, high, signed);
  if (method === "percentile") {
    const spare = (1 - percentile / 100) * bins.reduce((sum, [, count]) => sum + count, 0);
    const edge = (ordered: typeof bins): number => {
      let passed = 0;
      for (const [value, count] of ordered) {
        passed += count;
        if (passed > spare) return value;
      }
      return ordered[0][0];
    };
    return gridOver(
      Math.min(0, Math.max(low, edge(bins))),
      Math.max(0, Math.min(high, edge(bins.toReversed()))),
      signed,
    );
  }
  const errorOf = ({ scale, zeroPoint }: ActivationGrid): number => {
    const [first, last] = (signed ? [-128, 127] : [-zeroPoint, 255 - zeroPoint]).map((code) => code * scale);
    return bins.reduce(
      (sum, [value, count]) => sum + count * (Math.max(0, first - value, value - last) ** 2 + scale ** 2 / 12),
      0,
    );
  };
  const shares = Array.from({ length: 19 }, (_, i) => 1 - i / 20);
  const grids = shares.flatMap((above) =>
    (low < 0 && !signed ? shares : [above]).map((below) => gridOver(low * below, high * above, signed)),
  );
  const errors = grids.map(errorOf);
  return grids[errors.indexOf(Math.min(...errors))];
}

/** One pass through the float model. */
export async function calibrate(
  engine: Engine,
  network: Network,
  wiring: Wiring,
  names: readonly string[],
  examples: Examples,
  calibrator: Calibrator,
): Promise<ActivationGrid[]> {
  const inner = names.filter((name) => !wiring.graph.inputs.has(name));
  const forward = await forwardOf(engine.backend, { ...wiring, graph: sliceGraph(wiring.graph, [], inner) });
  const histograms = names.map(() => new Histogram());
  const advance = startTask(engine, "Measuring ranges", examples.indices.length, "examples");
  for (const { indices, count } of batchesFor(network, examples)) {
    const inputs = await examples.source.read(indices);
    const values = { ...inputs, ...(inner.length > 0 && (await forward(inputs))) };
    for (const [i, name] of names.entries()) {
      histograms[i].add(floatsIn(values, name).data);
      if (!Number.isFinite(histograms[i].high - histograms[i].low))
        throw new RunError(
          `The value ${name} is Inf or NaN on the calibration data. Check data.mean and data.std, or add its layer to quantize.ignore.`,
        );
    }
    advance(count);
  }
  return histograms.map((histogram) => chooseGrid(histogram, calibrator));
}
