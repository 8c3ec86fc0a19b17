import * as Plot from "@observablehq/plot";
import { formatBytes } from "../../core/units.js";
import { formatFigure, percent } from "../figures.js";
import { agreementRows, describeText, hasClasses } from "../phrases.js";
import type { RunReport } from "../types.js";
import { COLORS, chart, fromZero } from "./chart.js";
import { type Content, columns, html, section, table } from "./markup.js";

export function qualitySection({ model, teacher, exports, fidelity }: RunReport): Content {
  if (!fidelity) return null;
  const results = Object.entries(fidelity).map(([format, report], index) => ({
    ...report,
    label: format,
    bytes: exports[format].weight_bytes,
    kl: report.overall.kl.mean,
    interval: report.overall.kl.ci95,
    color: [COLORS.first, COLORS.second, COLORS.faint][index % 3],
  }));
  const original = { label: "original", bytes: (teacher ?? model).weight_bytes, kl: 0, color: COLORS.text };
  const points = [original, ...results];
  const plot = chart({
    title: "KL from the original",
    note: "In nats, with its 95% interval. Lower and further left is better.",
    legend: points,
    x: { ...fromZero(points.map(({ bytes }) => bytes)), label: "weights", tickFormat: formatBytes, ticks: 4 },
    y: fromZero(results.map(({ kl, interval }) => interval?.[1] ?? kl)),
    marks: [
      results.map(
        ({ bytes, interval, color }) =>
          interval && Plot.ruleX([bytes], { y1: interval[0], y2: interval[1], stroke: color, strokeWidth: 2 }),
      ),
      // Exports often coincide, so each is drawn smaller than the one below it.
      points.map((point, index) =>
        Plot.dot([point], { x: "bytes", y: "kl", fill: point.color, r: index === 0 ? 5 : Math.max(2, 10 - 3 * index) }),
      ),
    ],
  });

  const row = (name: string, cell: (result: (typeof results)[number]) => string): string[] => [
    name,
    ...results.map(cell),
  ];
  const rows = [
    row("Weights", ({ bytes }) => formatBytes(bytes)),
    row("KL", ({ kl }) => formatFigure(kl)),
    row("KL on the prompts", ({ prefill }) => formatFigure(prefill?.kl.mean)),
    row("KL on continuations", ({ generation }) => formatFigure(generation?.kl.mean)),
    row("Expected acceptance", ({ overall }) => percent(overall.ear.mean)),
    row("Top token differs", ({ overall }) => percent(overall.mismatch.mean)),
    row("Perplexity", ({ overall: { perplexity } }) =>
      [perplexity.base, perplexity.candidate].map(formatFigure).join(" → "),
    ),
  ];
  const scores = table(
    ["", ...results.map(({ label }) => label)],
    results[0].outputs ? [rows[0], ...agreementRows(results[0])] : rows,
  );
  const source = html`<p class="note">On ${describeText(results[0].config.data)}.</p>`;
  return section("Quality against size", columns(hasClasses(results[0]) && plot, html`<div>${scores}${source}</div>`));
}
