import { InputError } from "../core/errors.js";
import type { Estimate } from "../fidelity/summary.js";
import { checkTopK, type TopKOptions, type TopKReport } from "../pipeline/top-k-fidelity.js";
import { percent, table } from "../report/terminal.js";
import { checkApiKey, EXIT } from "./options.js";
import { watch } from "./watch.js";

const SHOWN_REASONS = 3;

function formatKl({ mean, ci95 }: Estimate): string {
  const short = (value: number): string =>
    value === 0 ? "0" : value < 1e-3 ? value.toExponential(1) : value.toFixed(4);
  return short(mean) + (ci95 ? ` [${ci95.map(short).join(", ")}]` : "");
}

function reportLines(report: TopKReport): string[] {
  const rows = (["prefill", "generation", "overall"] as const).flatMap((name) => {
    const { kl, ear, mismatch, delta_nll: nll } = report[name];
    if (!kl || !ear || !mismatch || !nll) return [];
    return [
      [
        name,
        formatKl(kl),
        ear.mean.toFixed(3),
        percent(mismatch.mean),
        `${nll.mean > 0 ? "+" : ""}${nll.mean.toFixed(4)}`,
        String(kl.n),
      ],
    ];
  });
  const { actual_unlisted: unlisted, compared } = report.positions;
  return [
    table([["", "KL [95% interval]", "EAR", "mismatch", "ΔNLL", "positions"], ...rows]),
    `Band: ${report.bands.verdict}, by rules of thumb that were made for large models.`,
    ...(unlisted > 0
      ? [`ΔNLL is rough: ${percent(unlisted / compared)} of the tokens are missing from a top-k list.`]
      : []),
    ...promptLines(report.config.n_prompts_used, report.skipped_count, report.skipped_examples),
  ];
}

function promptLines(used: number, skipped: number, reasons: readonly string[]): string[] {
  return [
    `Prompts: ${used} used, ${skipped} skipped.`,
    ...reasons.slice(0, SHOWN_REASONS).map((reason) => `  ${reason}`),
  ];
}

export async function runTopK({ maxKl, ...options }: TopKOptions & { maxKl?: number }): Promise<void> {
  checkApiKey(options.apiKey || undefined);
  if (maxKl !== undefined && options.mode?.startsWith("collect")) {
    throw new InputError(`--mode ${options.mode} compares nothing. Give --max-kl to --mode compare.`);
  }
  const result = await watch(
    (monitor) => checkTopK({ ...options, ...monitor }),
    "Stopped. Run the same command to go on.",
  );
  const lines =
    "report" in result ? reportLines(result.report) : promptLines(result.scored, result.skipped.length, result.skipped);
  lines.push(`Wrote ${result.path}.`);
  if ("report" in result && maxKl !== undefined) {
    const kl = result.report.overall.kl.mean;
    lines.push(`Gate ${kl <= maxKl ? "passed" : "failed"}: KL ${kl.toPrecision(3)} against max_kl ${maxKl}.`);
    if (!(kl <= maxKl)) process.exitCode = EXIT.gateFailed;
  }
  process.stdout.write(`${lines.join("\n")}\n`);
}
