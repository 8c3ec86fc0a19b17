import { exportOptions, type RunConfig } from "../config/schema.js";
import { UnsupportedError } from "../core/errors.js";
import { EXPORTERS } from "../formats/exporters.js";
import type { Model } from "../model/model.js";
import type { PlanContext } from "../modes/mode.js";
import { combineRules } from "../modes/width-rule.js";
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

/** For the mode at `index` of the run's steps. */
export function planContext({ config, start, original, texts, memoryBudget }: Setup, index: number): PlanContext {
  const { pool, report } = texts.calibration;
  const sameStream =
    start.blocks.length === original.blocks.length && start.head.spec.hiddenSize === original.head.spec.hiddenSize;
  const savedBytes = (model: Model): number => {
    const plans = config.export.map((format) => EXPORTERS[format].plan(model, exportOptions(config)));
    return Math.max(...plans.map(({ bytes, headerBytes }) => bytes + headerBytes));
  };
  return {
    calibrationTokens: report.tokens,
    trainingTokens: pool?.reduce((sum, { length }) => sum + length, 0) ?? report.tokens,
    seqLen: texts.seqLen,
    memoryBudget,
    teacher: original,
    alignedWithTeacher: start.lineage !== undefined || sameStream,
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
