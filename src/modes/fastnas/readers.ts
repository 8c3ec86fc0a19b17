/** The layers that read a group's channels: what losing a unit costs each, and its weights once it has made up for that. */
import type { Backend } from "../../backends/backend.js";
import { factorDamped } from "../../linalg/damping.js";
import { multiply } from "../../linalg/multiply.js";
import type { Wiring } from "../../model/network.js";
import { fromMatrix, type Layer, toMatrix } from "../../model/network-layers.js";
import { readFloats, type Weight, weightLike } from "../../model/weight.js";
import { takeRows, transpose } from "../../tensor/layout.js";
import { type Floats, floats } from "../../tensor/tensor.js";
import { dampingFor, lessProduct } from "../network/repair.js";
import type { LayerStatistics } from "../network/statistics.js";
import { dot, Surgeon } from "../prune/surgeon.js";

export interface Reader {
  /** Of these columns of its matrix, as a share of its output's energy. */
  costOf(columns: number[]): Promise<number>;
  remove(columns: number[]): Promise<void>;
  /** At their full size. */
  weights(): Promise<Record<string, Weight>>;
}

/** For a layer with no statistics, such as a grouped one: by the size of its weights, and with no making up. */
function byMagnitude(transposed: Floats): Reader {
  const energy = ({ data }: Floats): number => dot(data, data);
  const total = energy(transposed) || 1;
  return {
    costOf: async (columns) => energy(takeRows(transposed, columns)) / total,
    remove: async () => {},
    weights: async () => ({}),
  };
}

/** Without `refits`, only the bias makes up for what is removed. */
export async function openReader(
  backend: Backend,
  { weights }: Wiring,
  layer: Layer,
  statistics: LayerStatistics | undefined,
  refits: boolean,
): Promise<Reader> {
  const values = await readFloats(weights[layer.weight]);
  const matrix = toMatrix(layer, values);
  const transposed = transpose(matrix);
  const damped = statistics && (await factorDamped(backend, statistics.hessian, dampingFor(statistics)));
  if (!statistics || !damped) return byMagnitude(transposed);

  const surgeon = await Surgeon.open(backend, damped.factor, transposed);
  const energy = dot(transposed.data, (await multiply(backend, statistics.hessian, transposed)).data) || 1;
  const removed: number[] = [];
  return {
    costOf: async (columns) => (await surgeon.costOf(columns)) / energy,
    async remove(columns) {
      removed.push(...columns);
      await surgeon.remove(columns);
    },
    async weights() {
      const left = floats(transposed.shape, (refits ? surgeon.weights : transposed).data.slice());
      for (const row of removed) left.data.fill(0, row * left.shape[1], (row + 1) * left.shape[1]);
      const fitted = transpose(left);
      const changed = { [layer.weight]: weightLike(weights[layer.weight], fromMatrix(layer, fitted).data) };
      if (!layer.bias) return changed;
      const change = floats(
        matrix.shape,
        fitted.data.map((value, i) => value - matrix.data[i]),
      );
      const bias = lessProduct((await readFloats(weights[layer.bias])).data, change, statistics.inputMeans);
      return { ...changed, [layer.bias]: weightLike(weights[layer.bias], bias) };
    },
  };
}
