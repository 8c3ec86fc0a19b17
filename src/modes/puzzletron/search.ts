/** The search over one model's candidates: their costs, the budget, and the solutions within it. */
import { ConfigError } from "../../core/errors.js";
import { hashOf } from "../../core/hash.js";
import type { LanguageModel } from "../../model/language-model.js";
import {
  type Budget,
  budgetOf,
  type Constraints,
  givenConstraints,
  infeasible,
  isTimed,
  meets,
} from "../../search/constraints.js";
import {
  COST_NAMES,
  type Costs,
  MIB,
  NO_COSTS,
  partCosts,
  type Scenario,
  sumCosts,
  type Times,
  weightCosts,
} from "../../search/costs.js";
import { type Solution, solve } from "../../search/mip.js";
import type { PlanContext } from "../mode.js";
import { type Formats, withFormats } from "../quantize/formats.js";
import { requireUnquantized } from "../unquantized.js";
import type { PuzzletronConfig } from "./config.js";
import { type Precisions, precisionsOf } from "./precisions.js";
import { type Blueprint, blueprintOf, structureOf } from "./realize.js";
import { type Candidate, candidatesOf, heldSlots, type Slot, slotsOf } from "./space.js";

/** Of the embedding and the head, and of each shape of sub-block by the hash of its spec. */
export interface Timings {
  ends: Times;
  parts: Record<string, Times>;
}

/** Puzzle's, where the model's context has room for it. */
const DEFAULT_LENGTH = 4096;

/**
 * A deep cut, and a no-op most of all, tends to cost more than its score says. So each further solution takes the
 * scores to a power that is higher by this much, which spreads its cuts more evenly. Validation then decides.
 */
const CAUTION = 0.5;

export function scenarioOf({ origin }: LanguageModel, config: PuzzletronConfig): Scenario {
  const length = Math.min(DEFAULT_LENGTH, origin.contextLength >> 1);
  return {
    batchSize: config.batch_size,
    prefill: config.prefill_seq_len ?? length,
    generation: config.generation_seq_len ?? length,
  };
}

export class Search {
  readonly slots: Slot[];
  readonly candidates: Candidate[][];
  /** Of the embedding and the head. A solution's last choice is one of these. */
  readonly endPrecisions: Precisions;
  readonly teacher: Costs;
  readonly budget: Budget;
  /** Why some cuts are not among the candidates. */
  readonly notes: string[];
  private readonly costs: Costs[][];
  /** What no choice changes. */
  private readonly fixed: Costs;
  private readonly constraints: Constraints;

  /** With no `timings`, constraints on time are left out. Throws if no solution meets the others. */
  constructor(
    private readonly model: LanguageModel,
    private readonly config: PuzzletronConfig,
    private readonly context: Pick<PlanContext, "widthRule" | "savedBytes" | "holds">,
    timings?: Timings,
  ) {
    const given = givenConstraints(config.constraints);
    if (given.length === 0)
      throw new ConfigError("puzzletron needs a budget, such as puzzletron.constraints.num_params=75%.");
    this.constraints = Object.fromEntries(given.filter(([key]) => timings || !isTimed(key)));
    const scenario = scenarioOf(model, config);
    const costsOf = ({ part }: Pick<Candidate, "part">): Costs =>
      part ? sumCosts([partCosts(part, scenario), timings?.parts[hashOf(part.spec)] ?? {}]) : NO_COSTS;
    requireUnquantized(model, config.precisions !== undefined || config.search?.includes("precision") === true);
    const precisions = precisionsOf(model, config, context);
    const endCosts = (formats: Formats): Costs => {
      const { embedding, head } = withFormats(model, formats);
      return weightCosts([embedding, ...Object.values(head.weights)]);
    };
    this.endPrecisions = precisions.ends;
    const { slots, refusals } = heldSlots(model, slotsOf(model, config, precisions.blocks, context), context);
    this.slots = slots;
    this.notes = refusals.map((refusal) => `puzzletron leaves out some cuts. ${refusal}`);
    this.candidates = this.slots.map(candidatesOf);
    this.costs = [...this.candidates.map((own) => own.map(costsOf)), [...precisions.ends.values()].map(endCosts)];
    this.fixed = sumCosts([timings?.ends ?? {}]);
    this.teacher = sumCosts([this.fixed, endCosts({}), ...this.slots.map(costsOf)]);
    this.budget = budgetOf(this.constraints, this.teacher, scenario);
    const cheapest = this.costsOf(this.cheapest());
    if (meets(cheapest, this.budget)) return;
    const error = infeasible("puzzletron", this.constraints, cheapest, this.teacher, scenario);
    error.message = [error.message, ...this.notes].join(" ");
    throw error;
  }

  blueprint(solution: Solution): Blueprint {
    return blueprintOf(
      this.model,
      this.slots,
      this.candidates.map((own, slot) => own[solution[slot]]),
      [...this.endPrecisions.values()][solution[this.slots.length]],
    );
  }

  /** `weights_mib` is that of the largest export's weight files, with their headers and any padding. */
  costsOf(solution: Solution): Costs {
    const saved = this.context.savedBytes(structureOf(this.model, this.blueprint(solution)));
    return { ...this.summed(solution), weights_mib: saved / MIB };
  }

  /** A solution near the budget that needs no scores, for the plan: all slots shrink in turn. */
  standIn(): Solution {
    const ladders = this.costs.map((own) => [...own.keys()].sort((a, b) => this.strain(own[b]) - this.strain(own[a])));
    const solution = ladders.map(([first]) => first);
    for (let rung = 1; ladders.some(({ length }) => rung < length); rung++) {
      for (const [slot, ladder] of ladders.entries()) {
        if (meets(this.summed(solution), this.budget)) return solution;
        solution[slot] = ladder[rung] ?? solution[slot];
      }
    }
    return solution;
  }

  /** The best solution by `scores`, and others that differ from it and from each other. */
  async solutions(scores: readonly (readonly number[])[]): Promise<Solution[]> {
    const { num_solutions: count, minimal_diversity: diversity = Math.ceil(this.slots.length / 10) } = this.config;
    const found = [(await this.best(scores, [], 1)) ?? this.cheapest()];
    // Where the teacher itself fits, nothing can do better.
    while (found.length < count && found[0].some((choice, slot) => scores[slot][choice] !== 0)) {
      const power = 1 + CAUTION * found.length;
      const cautious = scores.map((own) => own.map((score) => Math.sign(score) * Math.abs(score) ** power));
      const next = await this.best(cautious, found, diversity);
      if (!next) break;
      found.push(next);
    }
    return found;
  }

  private async best(
    scores: readonly (readonly number[])[],
    others: readonly Solution[],
    diversity: number,
  ): Promise<Solution | undefined> {
    const groups = this.costs.map((own, slot) => own.map((costs, i) => ({ costs, score: scores[slot][i] })));
    const limits: Budget = {};
    for (const name of COST_NAMES) if (name in this.budget) limits[name] = Number(this.budget[name]) - this.fixed[name];
    for (;;) {
      const solution = await solve({ groups, limits }, others, diversity);
      const excess = solution
        ? this.costsOf(solution).weights_mib - (this.budget.weights_mib ?? Number.POSITIVE_INFINITY)
        : 0;
      if (!solution || excess <= 0) return solution;
      // The files hold more than the weights' own bytes, by an amount that depends on the solution.
      limits.weights_mib = this.summed(solution).weights_mib - excess;
    }
  }

  private summed(solution: Solution): Costs {
    return sumCosts([this.fixed, ...solution.map((choice, slot) => this.costs[slot][choice])]);
  }

  /** How much of the budget a candidate takes. Its bytes break a tie. */
  private strain(costs: Costs): number {
    return COST_NAMES.reduce(
      (sum, name) => sum + costs[name] / (this.budget[name] || Number.POSITIVE_INFINITY),
      1e-12 * costs.weights_mib,
    );
  }

  private cheapest(): Solution {
    return this.costs.map((own) =>
      own.reduce((least, costs, i) => (this.strain(costs) < this.strain(own[least]) ? i : least), 0),
    );
  }
}
