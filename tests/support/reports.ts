import type { RunReport } from "../../src/index.js";
import { range } from "./numbers.js";

export const HOSTILE = `"'></title></svg><img src=x onerror=alert(1)><script>alert(1)</script>&amp;`;

/** A checked run's report, with markup and over-long words wherever a user's text goes, and a search of 80 layers. */
export function withHostileText(report: RunReport): RunReport {
  const costs = { num_params: 1e6, weights_mib: 2, memory_mib: 3 };
  const scores = range(80).flatMap((layer) =>
    [0, 2, HOSTILE].flatMap((size, rank) =>
      ["attention", "ffn"].map((kind) => ({ layer, kind, size, precision: HOSTILE, score: layer / 100 ** rank })),
    ),
  );
  const solutions = [{ estimated_kl: 0.1, validation_kl: null, costs, kept: true }];
  const details = { costs: { teacher: costs, result: costs }, budget: {}, solutions, scores, agreement: null };
  const texts = [HOSTILE, "w".repeat(300), "\u202eabc", "\n"];
  const tokens = texts.map((text) => ({ text, kl: 1, original: text, compressed: text, mismatch: true }));
  return {
    ...report,
    model: { ...report.model, path: "<img src=x onerror=alert(1)>", family: HOSTILE },
    modes: [...report.modes, { mode: HOSTILE, seconds: 1, details }],
    diagnosis: report.diagnosis && { ...report.diagnosis, excerpts: [{ lead: HOSTILE, tokens }] },
    warnings: texts.slice(0, 2),
  };
}
