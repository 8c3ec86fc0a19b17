import type { Model } from "../model/model.js";
import type { PlanContext } from "../modes/mode.js";
import type { Plan, RunReport, TextReport } from "../report/types.js";
import type { Run } from "./run.js";

/** A run's models and data, and what it does differently for a language model and for an imported one. */
export interface Workload {
  /** The model that the first mode gets. */
  readonly start: Model;
  /** What training learns from and the check compares with: `teacher`, or else `start`. */
  readonly original: Model;
  /** The files and folders of both. */
  readonly paths: readonly string[];
  readonly facts: Pick<
    PlanContext,
    "calibrationTokens" | "trainingTokens" | "seqLen" | "alignedWithTeacher" | "examples" | "draftData"
  >;
  /** With no evaluation, there is no check. */
  readonly data: { calibration: TextReport; evaluation: TextReport | null };
  readonly notes: readonly string[];
  /** Of one model's state over the calibration samples. */
  readonly streamBytes: number;
  /** Of the widest value inside a block, over the same. */
  readonly innerBytes: number;
  /** What each step holds that is not a mode. */
  memory(calibrates: boolean, exports: Plan["exports"]): number[];
  /** As token ids. */
  calibration(run: Run): Promise<readonly Int32Array[]>;
  training(run: Run): Promise<readonly Int32Array[]>;
  /** `model` is the result of the modes. */
  changes(model: Model): Pick<RunReport, "layers" | "network">;
  /** Compares each export, as it is read back from the disk, with the original. */
  check(run: Run, model: Model): Promise<Pick<RunReport, "fidelity" | "diagnosis">>;
}
