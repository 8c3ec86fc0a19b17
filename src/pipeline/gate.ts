import { InputError, MtcliError } from "../core/errors.js";
import type { FidelityReport, Gate, RunReport } from "../report/types.js";

/** The run finished and its outputs are kept, but the result is further from the original than `max_kl` allows. */
export class FidelityGateError extends MtcliError {
  constructor(
    { kl, max_kl }: Gate,
    readonly report: RunReport,
  ) {
    super(
      `The KL of ${kl.toPrecision(3)} is above fidelity.max_kl = ${max_kl}. The outputs are kept. ` +
        "Compress less (more bits, smaller groups), calibrate on more text, or raise max_kl.",
    );
  }
}

export function gateOf(reports: readonly FidelityReport[], maxKl: number | null | undefined): Gate | null {
  if (maxKl === null || maxKl === undefined) return null;
  if (reports.some(({ outputs }) => outputs?.every(({ kind }) => kind === "values")))
    throw new InputError(
      "The model has no output that scores classes, so it has no KL to gate on. Leave the gate out.",
    );
  const kl = Math.max(...reports.map(({ overall }) => overall.kl.mean));
  return { max_kl: maxKl, kl, passed: kl <= maxKl };
}
