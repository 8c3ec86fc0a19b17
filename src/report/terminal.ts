/** Plans and reports as text. */
import { formatBytes, formatCount, formatDuration } from "../core/units.js";
import type { Acceptance } from "../fidelity/acceptance.js";
import type { PhaseSummary } from "../fidelity/summary.js";
import { formatFigure } from "./figures.js";
import type {
  DraftReport,
  FidelityReport,
  Gate,
  Inspection,
  ModelSummary,
  PartSummary,
  Plan,
  RunReport,
  TextReport,
} from "./types.js";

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

export function describeText({ file, samples, tokens, held_out }: TextReport): string {
  if (tokens === 0)
    return `${samples.toLocaleString("en")} example${samples === 1 ? "" : "s"} ${held_out ? "held out from" : "of"} ${file ?? "random noise"}`;
  const source = file === undefined ? "written by the model" : `${held_out ? "held out from" : "of"} ${file}`;
  return `${tokens.toLocaleString("en")} tokens in ${samples} sample${samples === 1 ? "" : "s"} ${source}`;
}

export const percent = (share: number, digits = 1): string => `${(100 * share).toFixed(digits)}%`;

export const describeDepth = ({ family, layers }: ModelSummary): string =>
  `${layers} ${family === "onnx" ? "blocks" : "layers"}`;

/** Whether the report's KL and top-1 figures mean anything. */
export const hasClasses = ({ outputs }: FidelityReport): boolean =>
  outputs?.some(({ kind }) => kind === "classes") ?? true;

/** How close an imported model is, as pairs of a name and a figure. */
export function agreementRows(report: FidelityReport): [string, string][] {
  const { overall, accuracy, outputs = [] } = report;
  return [
    ...(accuracy ? [["Accuracy", `${percent(accuracy.base)} → ${percent(accuracy.candidate)}`]] : []),
    ...(hasClasses(report)
      ? [
          ["Same top class", percent(1 - overall.mismatch.mean)],
          ["KL", formatFigure(overall.kl.mean)],
        ]
      : []),
    ...outputs.map(({ name, relative_error, other_shape }) => [
      `Error in ${name}`,
      other_shape === 1
        ? "its shape differs in every batch"
        : `${formatFigure(100 * relative_error)}%${other_shape ? `; its shape differs in ${percent(other_shape, 0)} of batches` : ""}`,
    ]),
  ] as [string, string][];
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
    ["memory", `up to ${formatBytes(plan.memory_bytes)}, on ${plan.device}`],
    ["disk", `up to ${formatBytes(plan.disk_bytes)}`],
    ...plan.notes.map((note) => ["note", note]),
  ];
  return `Plan\n${table(rows, "  ")}\n`;
}

const SCORE_HEADINGS = ["KL [95% interval]", "EAR", "mismatch", "ΔNLL", "perplexity"];

function scoreCells({ kl, ear, mismatch, delta_nll, perplexity }: PhaseSummary): string[] {
  const short = (value: number): string =>
    value === 0 ? "0" : value < 1e-3 ? value.toExponential(1) : value.toFixed(4);
  return [
    short(kl.mean) + (kl.ci95 ? ` [${kl.ci95.map(short).join(", ")}]` : ""),
    ear.mean.toFixed(3),
    percent(mismatch.mean),
    `${delta_nll.mean > 0 ? "+" : ""}${delta_nll.mean.toFixed(4)}`,
    `${perplexity.base.toFixed(2)} → ${perplexity.candidate.toFixed(2)}`,
  ];
}

/** Within 80 columns. */
function scoreTable(title: string, report: FidelityReport): string {
  if (report.outputs) return table([...agreementRows(report), ["Band", report.bands.verdict]]);
  const rows = (["prefill", "generation", "overall"] as const).flatMap((name) => {
    const phase = report[name];
    return phase ? [[name, ...scoreCells(phase)]] : [];
  });
  const band = `Band: ${report.bands.verdict}, by rules of thumb that were made for large models.`;
  return `${table([[title, ...SCORE_HEADINGS], ...rows])}\n${band}`;
}

function gateLine({ kl, max_kl, passed }: Gate): string {
  return `Gate ${passed ? "passed" : "failed"}: KL ${kl.toPrecision(3)} against max_kl ${max_kl}.`;
}

export function formatFidelity(report: FidelityReport, gate: Gate | null): string {
  const lines = [scoreTable("", report), `On ${describeText(report.config.data)}.`];
  return `${[...lines, ...(gate ? [gateLine(gate)] : [])].join("\n")}\n`;
}

/** With the headings first. */
export function draftRows(draft: DraftReport): string[][] {
  const alone = draft.tokens_per_second_without;
  const row = (name: string, own: Acceptance): string[] => [
    name,
    own.acceptance_length.toFixed(2),
    `${formatFigure(own.tokens_per_second)} (${(own.tokens_per_second / alone).toFixed(2)}×)`,
    own.acceptance_by_position.map((share) => percent(share, 0)).join(" "),
  ];
  return [
    ["draft", "acceptance length", "tokens/s", "accepted, by position"],
    row(draft.method, draft),
    row("n-gram", draft.ngram),
    ["none", "1.00", formatFigure(alone), ""],
  ];
}

export function draftSummary({ prompts, tokens, identical_outputs: identical, path }: DraftReport): string {
  return (
    `Greedy, ${tokens.toLocaleString("en")} new tokens after ${describeText(prompts)}.\n` +
    `${identical} of ${prompts.samples} outputs are the model's own. The draft is in ${path}.`
  );
}

export function draftGateLine({ gate, acceptance_length: length }: DraftReport): string | undefined {
  if (!gate) return undefined;
  const outcome = gate.passed ? "passed" : "failed";
  return `Gate ${outcome}: acceptance length ${length.toFixed(3)} against min_acceptance ${gate.min_acceptance}.`;
}

export function formatRun(report: RunReport, reportPaths: readonly string[]): string {
  const original = report.model.weight_bytes;
  const sizes = Object.entries(report.exports).map(([format, { path, weight_bytes }]) => [
    format,
    formatBytes(weight_bytes),
    percent(weight_bytes / original, 0),
    path,
  ]);
  const sections = [
    table([
      ["", "weights", "share", "folder"],
      ["original", formatBytes(original), "100%", report.model.path],
      ...sizes,
    ]),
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

/** "0-3, 7" */
export function ranges(numbers: readonly number[]): string {
  const starts = numbers.filter((number) => !numbers.includes(number - 1));
  const ends = numbers.filter((number) => !numbers.includes(number + 1));
  return starts.map((start, i) => (start === ends[i] ? `${start}` : `${start}-${ends[i]}`)).join(", ");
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
