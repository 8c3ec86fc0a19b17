import { InputError, MtcliError } from "../core/errors.js";
import type { DraftReport, FidelityReport, Gate, RunReport } from "../report/types.js";

/** The run finished and its outputs are kept, but they miss a bar that the config set. */
export class GateError extends MtcliError {
  constructor(
    message: string,
    readonly report: RunReport,
  ) {
    super(message);
  }
}

/** The draft's acceptance length is below `speculative.min_acceptance`. */
export class AcceptanceGateError extends GateError {
  constructor({ acceptance_length, gate }: DraftReport, report: RunReport) {
    super(
      `The acceptance length of ${acceptance_length.toFixed(3)} is below speculative.min_acceptance = ` +
        `${gate?.min_acceptance}. The outputs are kept. Raise speculative.training_tokens, train on text like the ` +
        "prompts, or lower min_acceptance.",
      report,
    );
  }
}

/** The result is further from the original than `max_kl` allows. */
export class FidelityGateError extends GateError {
  constructor({ kl, max_kl }: Gate, report: RunReport) {
    super(
      `The KL of ${kl.toPrecision(3)} is above fidelity.max_kl = ${max_kl}. The outputs are kept. ` +
        "Compress less (more bits, smaller groups), calibrate on more text, or raise max_kl.",
      report,
    );
  }
}

type Scored = Pick<FidelityReport, "outputs"> & { overall: { kl: { mean: number } } };

export function gateOf(reports: readonly Scored[], maxKl: number | null | undefined): Gate | null {
  if (maxKl === null || maxKl === undefined) return null;
  if (reports.some(({ outputs }) => outputs?.every(({ kind }) => kind === "values")))
    throw new InputError(
      "The model has no output that scores classes, so it has no KL to gate on. Leave the gate out.",
    );
  const kl = Math.max(...reports.map(({ overall }) => overall.kl.mean));
  return { max_kl: maxKl, kl, passed: kl <= maxKl };
}
