import type { SubBlock } from "../model/sub-block.js";
import { stateValues } from "../model/sub-blocks/mamba.js";
import { type Weight, weightBytes } from "../model/weight.js";
import { elementCount } from "../tensor/tensor.js";

/** What a model, or a part of one, costs. The names are Puzzle's. Times are 0 unless they were measured. */
export interface Costs {
  num_params: number;
  weights_mib: number;
  /** The weights and a 16-bit KV cache or recurrent state. */
  memory_mib: number;
  num_kv_heads: number;
  /** For the prompts and their continuations. */
  runtime_ms: number;
  prefill_runtime_ms: number;
}

export type Times = Pick<Costs, "runtime_ms" | "prefill_runtime_ms">;

/** The serving load that memory and times are stated for. */
export interface Scenario {
  batchSize: number;
  prefill: number;
  generation: number;
}

export const MIB = 2 ** 20;

export const NO_COSTS: Costs = {
  num_params: 0,
  weights_mib: 0,
  memory_mib: 0,
  num_kv_heads: 0,
  runtime_ms: 0,
  prefill_runtime_ms: 0,
};

export const COST_NAMES = Object.keys(NO_COSTS) as (keyof Costs)[];

export function sumCosts(all: readonly Partial<Costs>[]): Costs {
  const total = { ...NO_COSTS };
  for (const costs of all) for (const name of COST_NAMES) total[name] += costs[name] ?? 0;
  return total;
}

/** A weight that is listed twice, as a tied one is, counts once. */
export function weightCosts(weights: Iterable<Weight>): Costs {
  return sumCosts(
    [...new Set(weights)].map((weight) => {
      const size = weightBytes(weight) / MIB;
      return { num_params: elementCount(weight.shape), weights_mib: size, memory_mib: size };
    }),
  );
}

export function partCosts({ spec, weights }: SubBlock, { batchSize, prefill, generation }: Scenario): Costs {
  const own = weightCosts(Object.values(weights));
  if (spec.kind === "mamba") return sumCosts([own, { memory_mib: (2 * batchSize * stateValues(spec)) / MIB }]);
  if (spec.kind !== "attention") return own;
  const cacheBytes = (prefill + generation) * batchSize * 2 * spec.kvHeads * spec.headDim * 2;
  return sumCosts([own, { num_kv_heads: spec.kvHeads, memory_mib: cacheBytes / MIB }]);
}
