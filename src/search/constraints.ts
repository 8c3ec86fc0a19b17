import { z } from "zod";
import { ConfigError } from "../core/errors.js";
import { countBound, mebibyteBound, secondsBound } from "../core/quantity-schemas.js";
import { COST_NAMES, type Costs, type Scenario } from "./costs.js";

/** No choice of candidates meets the budget. */
export class InfeasibleError extends ConfigError {}

/** Upper bounds. */
export type Budget = Partial<Costs>;

export const boundSchema = countBound.nullish();

export const constraintsSchema = z.strictObject({
  num_params: boundSchema,
  weights_mib: mebibyteBound.nullish(),
  target_memory: mebibyteBound.nullish(),
  target_num_kv_heads: boundSchema,
  target_latency_seconds: secondsBound.nullish(),
  target_throughput: boundSchema,
  target_time_to_first_token: secondsBound.nullish(),
});

export type Constraints = z.infer<typeof constraintsSchema>;

/** The cost that a constraint bounds, and the conversion from the constraint's unit to the cost's and back. */
interface Meaning {
  cost: keyof Costs;
  toCost(value: number, scenario: Scenario): number;
  fromCost(cost: number, scenario: Scenario): number;
}

const scaled = (cost: keyof Costs, factor = 1): Meaning => ({
  cost,
  toCost: (value) => value * factor,
  fromCost: (own) => own / factor,
});

/** Tokens a second and milliseconds are inverses, so one function converts both ways. */
const perSecond = (value: number, { batchSize, generation }: Scenario): number =>
  (1000 * batchSize * generation) / value;

const MEANINGS: Record<keyof Constraints, Meaning> = {
  num_params: scaled("num_params"),
  weights_mib: scaled("weights_mib"),
  target_memory: scaled("memory_mib"),
  target_num_kv_heads: scaled("num_kv_heads"),
  target_latency_seconds: scaled("runtime_ms", 1000),
  target_throughput: { cost: "runtime_ms", toCost: perSecond, fromCost: perSecond },
  target_time_to_first_token: scaled("prefill_runtime_ms", 1000),
};

export function givenConstraints(constraints: Constraints): [keyof Constraints, number | string][] {
  return (Object.keys(MEANINGS) as (keyof Constraints)[]).flatMap((key) =>
    constraints[key] ? [[key, constraints[key]]] : [],
  );
}

export function isTimed(key: keyof Constraints): boolean {
  return MEANINGS[key].cost.endsWith("_ms");
}

/** A bound as a number. */
export function shareOf(bound: number | string, whole: number): number {
  return typeof bound === "number" ? bound : (whole * Number.parseFloat(bound)) / 100;
}

function limitOf(key: keyof Constraints, value: number | string, teacher: Costs, scenario: Scenario): number {
  const { cost, toCost, fromCost } = MEANINGS[key];
  return toCost(shareOf(value, fromCost(teacher[cost], scenario)), scenario);
}

/** Of two constraints on one cost, the tighter holds. */
export function budgetOf(constraints: Constraints, teacher: Costs, scenario: Scenario): Budget {
  const budget: Budget = {};
  for (const [key, value] of givenConstraints(constraints)) {
    const { cost } = MEANINGS[key];
    budget[cost] = Math.min(budget[cost] ?? Number.POSITIVE_INFINITY, limitOf(key, value, teacher, scenario));
  }
  return budget;
}

export function meets(costs: Costs, budget: Budget): boolean {
  return COST_NAMES.every((name) => costs[name] <= (budget[name] ?? Number.POSITIVE_INFINITY));
}

/** Names, for each constraint that the cheapest model misses, the nearest value that it meets. */
export function infeasible(
  section: string,
  constraints: Constraints,
  cheapest: Costs,
  teacher: Costs,
  scenario: Scenario,
): InfeasibleError {
  const all = givenConstraints(constraints);
  const missed = all.filter(([key, value]) => cheapest[MEANINGS[key].cost] > limitOf(key, value, teacher, scenario));
  const nearest = (missed.length > 0 ? missed : all).map(([key]) => {
    const { cost, fromCost } = MEANINGS[key];
    const [value, whole] = [cheapest, teacher].map((costs) => fromCost(costs[cost], scenario));
    // Rounded to the side that can be met.
    const round = key === "target_throughput" ? Math.floor : Math.ceil;
    return `${key}=${round(value * 1e4) / 1e4} (${round((1000 * value) / whole) / 10}%)`;
  });
  return new InfeasibleError(
    `No model meets ${section}.constraints (${all.map((pair) => pair.join("=")).join(", ")}). ` +
      `The nearest budget that can be met is ${nearest.join(", ")}. Ask for that, or allow smaller candidates.`,
  );
}
