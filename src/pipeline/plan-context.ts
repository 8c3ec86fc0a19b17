import { exportOptions, type RunConfig } from "../config/schema.js";
import { UnsupportedError } from "../core/errors.js";
import { EXPORTERS } from "../formats/exporters.js";
import type { Model } from "../model/model.js";
import type { PlanContext } from "../modes/mode.js";
import { combineRules } from "../modes/width-rule.js";
import type { Workload } from "./workload.js";

/** What is settled about a run before its folder is touched. */
export interface Setup {
  readonly config: RunConfig;
  readonly workload: Workload;
  readonly memoryBudget: number;
  readonly activationBudget: number;
}

/** For the mode at `index` of the run's steps. */
export function planContext({ config, workload, memoryBudget, activationBudget }: Setup, index: number): PlanContext {
  const savedBytes = (model: Model): number => {
    const plans = config.export.map((format) =>
      EXPORTERS[format].plan(model, { ...exportOptions(config), interim: true }),
    );
    return Math.max(...plans.map(({ bytes, headerBytes }) => bytes + headerBytes));
  };
  return {
    ...workload.facts,
    memoryBudget,
    activationBudget,
    teacher: workload.original,
    savedBytes,
    holds(model) {
      try {
        return savedBytes(model) > 0;
      } catch (error) {
        if (error instanceof UnsupportedError) return false;
        throw error;
      }
    },
    widthRule: (model, layer) =>
      combineRules(
        config.steps.slice(index + 1).flatMap((step) => step.mode.widthRule?.(model, step.config, layer) ?? []),
      ),
  };
}
