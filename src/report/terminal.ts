/** Plans and reports as text. */
import { formatBytes, formatCount, formatDuration } from "../core/units.js";
import type { Bands, Estimate, PhaseSummary } from "../fidelity/summary.js";
import type { Metrics, TopKScores } from "../fidelity/top-k/compare.js";
import { percent, ranges } from "./figures.js";
import { agreementRows, describeDepth, describeText, draftGateLine, draftRows, draftSummary } from "./phrases.js";
import type { FidelityReport, Gate, Inspection, PartSummary, Plan, RunReport } from "./types.js";

export function table(rows: readonly (readonly string[])[], indent = ""): string {
  const width = (column: number): number => Math.max(...rows.map((row) => row[column]?.length ?? 0));
  return rows
    .map(
      (row) =>
        indent +
        row
          .map((cell, i) => cell.padEnd(width(i)))
          .join("  ")
          .trimEnd(),
    )
    .join("\n");
}

export function formatPlan(plan: Plan): string {
  const { model, result, data } = plan;
  const size = `${formatCount(model.parameters)} parameters, ${formatBytes(model.weight_bytes)}`;
  const share = percent(result.weight_bytes / model.weight_bytes, 0);
  const rows = [
    ["model", `${model.path} (${model.family}, ${describeDepth(model)}, ${size})`],
    ...plan.modes.map(({ mode, summary }) => [mode, summary]),
    ...Object.entries(data).flatMap(([purpose, text]) => (text ? [[purpose, describeText(text)]] : [])),
    ["size", `${formatCount(result.parameters)} parameters, ${formatBytes(result.weight_bytes)} (${share})`],
    ...plan.exports.map(({ path, weight_bytes }) => ["export", `${path} (${formatBytes(weight_bytes)} of weights)`]),
    ["memory", `about ${formatBytes(plan.memory_bytes)}, on ${plan.device}`],
    ["disk", `about ${formatBytes(plan.disk_bytes)}`],
    ...plan.notes.map((note) => ["note", note]),
  ];
  return `Plan\n${table(rows, "  ")}\n`;
}

const PHASES = ["prefill", "generation", "overall"] as const;
const METRIC_HEADINGS = ["KL [95% interval]", "EAR", "mismatch", "ΔNLL"];

function formatKl({ mean, ci95 }: Estimate): string {
  const short = (value: number): string =>
    value === 0 ? "0" : value < 1e-3 ? value.toExponential(1) : value.toFixed(4);
  return short(mean) + (ci95 ? ` [${ci95.map(short).join(", ")}]` : "");
}

function metricCells({ kl, ear, mismatch, delta_nll: nll }: Metrics): string[] {
  return [
    formatKl(kl),
    ear.mean.toFixed(3),
    percent(mismatch.mean),
    `${nll.mean > 0 ? "+" : ""}${nll.mean.toFixed(4)}`,
  ];
}

const formatPerplexity = ({ base, candidate }: PhaseSummary["perplexity"]): string =>
  `${base.toFixed(2)} → ${candidate.toFixed(2)}`;

const bandLine = ({ verdict }: Bands): string => `Band: ${verdict}, by rules of thumb that were made for large models.`;

/** Within 80 columns. */
function scoreTable(title: string, report: FidelityReport): string {
  if (report.outputs) return table([...agreementRows(report), ["Band", report.bands.verdict]]);
  const rows = PHASES.flatMap((name) => {
    const phase = report[name];
    return phase ? [[name, ...metricCells(phase), formatPerplexity(phase.perplexity)]] : [];
  });
  return `${table([[title, ...METRIC_HEADINGS, "perplexity"], ...rows])}\n${bandLine(report.bands)}`;
}

export function topKLines(scores: TopKScores): string[] {
  const rows = PHASES.flatMap((name) => {
    const { kl, ear, mismatch, delta_nll } = scores[name];
    if (!kl || !ear || !mismatch || !delta_nll) return [];
    return [[name, ...metricCells({ kl, ear, mismatch, delta_nll }), String(kl.n)]];
  });
  const { actual_unlisted: unlisted, compared } = scores.positions;
  const rough = `ΔNLL is rough: ${percent(unlisted / compared)} of the tokens are missing from a top-k list.`;
  return [
    table([["", ...METRIC_HEADINGS, "positions"], ...rows]),
    bandLine(scores.bands),
    ...(unlisted > 0 ? [rough] : []),
  ];
}

export function gateLine({ kl, max_kl, passed }: Gate): string {
  return `Gate ${passed ? "passed" : "failed"}: KL ${kl.toPrecision(3)} against max_kl ${max_kl}.`;
}

export function formatFidelity(report: FidelityReport, gate: Gate | null): string {
  const lines = [scoreTable("", report), `On ${describeText(report.config.data)}.`];
  return `${[...lines, ...(gate ? [gateLine(gate)] : [])].join("\n")}\n`;
}

export function formatRun(report: RunReport, reportPaths: readonly string[]): string {
  const { path: source, weight_bytes: original } = report.teacher ?? report.model;
  const sizes = Object.entries(report.exports).map(([format, { path, weight_bytes }]) => [
    format,
    formatBytes(weight_bytes),
    percent(weight_bytes / original, 0),
    path,
  ]);
  const sections = [
    table([["", "weights", "share", "folder"], ["original", formatBytes(original), "100%", source], ...sizes]),
  ];
  const { before, after } = report.network?.macs ?? {};
  if (before && after)
    sections.push(
      `Multiply-accumulates: ${formatCount(before)} → ${formatCount(after)} (${percent(after / before, 0)}).`,
    );
  for (const [format, fidelity] of Object.entries(report.fidelity ?? {})) sections.push(scoreTable(format, fidelity));
  const { draft } = report;
  if (draft)
    sections.push([table(draftRows(draft)), draftSummary(draft), draftGateLine(draft) ?? []].flat().join("\n"));
  const done = `Done in ${formatDuration(report.seconds)}, with ${formatBytes(report.memory.peak_bytes)} of memory at most.`;
  sections.push(
    [...(report.gate ? [gateLine(report.gate)] : []), done, `Report: ${reportPaths.join(", ")}`].join("\n"),
  );
  return `${sections.join("\n\n")}\n`;
}

function networkRows({ inputs, outputs, macs, layers }: NonNullable<Inspection["network"]>): string[][] {
  const listed = (name: string, lines: readonly string[]): string[][] =>
    lines.map((line, index) => [index === 0 ? name : "", line]);
  return [
    ...listed("inputs", inputs),
    ...listed("outputs", outputs),
    ["MACs", `${macs.toLocaleString("en")} (${formatCount(macs)}) for one example`],
    ...listed(
      "layers",
      layers.map(
        (own) =>
          `${own.name}: ${own.op} ${own.inputs} → ${own.outputs}${own.kernel.length > 0 ? `, ${own.kernel.join("×")}` : ""}`,
      ),
    ),
  ];
}

export function formatInspection(model: Inspection): string {
  const parts = (name: string, kinds: readonly PartSummary[]): string[][] =>
    kinds.map(({ description, layers }, index) => [
      index === 0 ? name : "",
      kinds.length === 1 ? description : `${description} (layers ${ranges(layers)})`,
    ]);
  const encodings = Object.entries(model.encodings).map(([name, count]) => `${formatCount(count)} in ${name}`);
  const { network } = model;
  const languageRows = (): string[][] => [
    ["layers", `${model.layers}, hidden size ${model.hidden_size}`],
    ...parts("attention", model.attention),
    ...parts("FFN", model.ffn),
    ["vocabulary", `${model.vocab_size}${model.tied_embeddings ? ", tied embeddings" : ""}`],
    [
      "context",
      `${model.context_length} tokens, ${formatBytes(model.kv_cache_bytes_per_token)} of 16-bit KV cache each`,
    ],
  ];
  const rows = [
    ["model", `${model.path} (${model.format})`],
    ["family", model.family],
    ["parameters", `${model.parameters.toLocaleString("en")} (${formatCount(model.parameters)})`],
    ["weights", formatBytes(model.weight_bytes) + (encodings.length > 0 ? `: ${encodings.join(", ")}` : "")],
    ...(network ? networkRows(network) : languageRows()),
    ["modes", model.history.map(({ mode }) => mode).join(", ") || "none"],
    ...(model.unsupported ? [["not loadable", model.unsupported]] : []),
  ];
  return `${table(rows)}\n`;
}
