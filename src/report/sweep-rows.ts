import { isDeepStrictEqual } from "node:util";
import { searchDetails } from "./details.js";
import { hasClasses } from "./phrases.js";
import type { RunReport, SweepPoint, SweepReport } from "./types.js";

type Place = Pick<SweepPoint, "folder" | "settings"> & { rate: number | null };

export function emptyRow({ folder, settings, rate }: Place): SweepPoint {
  return {
    folder,
    settings,
    status: "pending",
    message: null,
    pareto: false,
    compression_rate: rate,
    target_memory_mib: null,
    actual_memory_mib: null,
    teacher_memory_mib: null,
    num_params: null,
    lm_loss: null,
    token_accuracy_top_1: null,
    token_accuracy_top_5: null,
    token_accuracy_top_10: null,
    kl: null,
    weight_bytes: null,
    band: null,
    speedup: null,
  };
}

/** The loss and the accuracies are on the evaluation text itself, as Puzzle's are, and not on its continuations. */
export function measuredRow(place: Place, report: RunReport): SweepPoint {
  const [[format, { weight_bytes }]] = Object.entries(report.exports);
  const fidelity = report.fidelity?.[format];
  const search = searchDetails(report.modes);
  const speeds = report.diagnosis?.tokens_per_second;
  return {
    ...emptyRow(place),
    status: [report.gate, report.draft?.gate].some((gate) => gate?.passed === false) ? "gate_failed" : "done",
    target_memory_mib: search?.budget.memory_mib ?? null,
    actual_memory_mib: search?.costs.result.memory_mib ?? null,
    teacher_memory_mib: search?.costs.teacher.memory_mib ?? null,
    num_params: report.result.parameters,
    lm_loss: fidelity?.prefill ? Math.log(fidelity.prefill.perplexity.candidate) : null,
    token_accuracy_top_1: fidelity?.token_accuracy?.top_1 ?? null,
    token_accuracy_top_5: fidelity?.token_accuracy?.top_5 ?? null,
    token_accuracy_top_10: fidelity?.token_accuracy?.top_10 ?? null,
    kl: fidelity && hasClasses(fidelity) ? fidelity.overall.kl.mean : null,
    weight_bytes,
    band: fidelity?.bands.verdict ?? null,
    speedup: speeds ? speeds.exports[format] / speeds.original : null,
    ...(report.network && { macs: report.network.macs.after, accuracy: fidelity?.accuracy?.candidate ?? null }),
  };
}

/** A rate that gave no model takes the original's memory from another rate with the same settings. */
export function fillTargets(rows: readonly SweepPoint[]): SweepPoint[] {
  return rows.map((row) => {
    if (row.compression_rate === null || row.teacher_memory_mib !== null) return row;
    const whole = rows.find(
      (other) => other.teacher_memory_mib !== null && isDeepStrictEqual(other.settings, row.settings),
    )?.teacher_memory_mib;
    return whole ? { ...row, teacher_memory_mib: whole, target_memory_mib: whole * row.compression_rate } : row;
  });
}

/** Marks the Pareto front of size and KL. A row that lacks either is not on it. */
export function rankRows(rows: readonly SweepPoint[], size: SweepReport["size"]): SweepPoint[] {
  const places = rows.map((row) => [row[size] ?? Number.NaN, row.kl ?? Number.NaN]);
  return rows.map((row, index) => {
    const [cost, kl] = places[index];
    const beaten = places.some(([theirs, loss]) => theirs <= cost && loss <= kl && (theirs < cost || loss < kl));
    return { ...row, pareto: !Number.isNaN(cost + kl) && !beaten };
  });
}
