import type { RunConfig } from "../config/schema.js";
import type { Model } from "../model/model.js";
import type { PlanContext } from "../modes/mode.js";
import type { Texts } from "./texts.js";

/** What is settled about a run before its folder is touched. */
export interface Setup {
  readonly config: RunConfig;
  /** The model that the first mode gets. */
  readonly start: Model;
  /** What training learns from and the check compares with: `teacher`, or else `start`. */
  readonly original: Model;
  readonly texts: Texts;
  readonly memoryBudget: number;
}

function leastCommonMultiple(a: number, b: number): number {
  let multiple = a;
  while (multiple % b !== 0) multiple += a;
  return multiple;
}

/** For the mode at `index` of the run's steps. */
export function planContext({ config, original, texts, memoryBudget }: Setup, index: number): PlanContext {
  const { pool, report } = texts.calibration;
  return {
    calibrationTokens: report.tokens,
    trainingTokens: pool?.reduce((sum, { length }) => sum + length, 0) ?? report.tokens,
    seqLen: texts.seqLen,
    memoryBudget,
    teacher: original,
    widthRule(model, layer) {
      const rules = config.steps
        .slice(index + 1)
        .flatMap((step) => step.mode.widthRule?.(model, step.config, layer) ?? []);
      return {
        required: rules.map(({ required }) => required).reduce(leastCommonMultiple, 1),
        preferred: rules.map(({ preferred }) => preferred).reduce(leastCommonMultiple, 1),
      };
    },
  };
}
