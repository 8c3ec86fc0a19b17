import { formatBytes, formatCount } from "../../core/units.js";
import type { Band } from "../../fidelity/summary.js";
import { formatFigure } from "../figures.js";
import { percent } from "../terminal.js";
import type { Diagnosis, FidelityReport, Gate, RunReport } from "../types.js";
import { card, html, type Markup, type Tone } from "./markup.js";

export const BAND_TONES: Record<Band, Tone> = {
  strong: "good",
  acceptable: "good",
  "needs review": "fair",
  "high risk": "bad",
};

function sizeCard({ model, teacher, result, exports }: RunReport): Markup {
  const original = teacher ?? model;
  const [{ weight_bytes }] = Object.values(exports);
  const counts = [...new Set([original, result].map(({ parameters }) => formatCount(parameters)))];
  return card("Size", formatBytes(weight_bytes), [
    `${percent(weight_bytes / original.weight_bytes, 0)} of the original's ${formatBytes(original.weight_bytes)}`,
    `${counts.join(" → ")} parameters`,
  ]);
}

/** The headline is no ratio: against an onnx export, most of one can be the runtime's doing and not the model's. */
function speedCard({ original, exports }: Diagnosis["tokens_per_second"]): Markup {
  const [[format, fastest], ...others] = Object.entries(exports).sort(([, a], [, b]) => b - a);
  const label = (name: string): string => (name === "hf" ? "hf, dequantized" : name);
  const rate = (speed: number): string => `${formatFigure(speed)} tokens/s`;
  return card(`Speed (${label(format)})`, rate(fastest), [
    ...others.map(([name, speed]) => `${label(name)}: ${rate(speed)}`),
    `original: ${rate(original)}`,
  ]);
}

/** Of the export that is furthest from the original, as the gate is. */
function fidelityCard(reports: readonly FidelityReport[]): Markup {
  const { bands, overall } = reports.reduce((worst, next) =>
    next.overall.kl.mean > worst.overall.kl.mean ? next : worst,
  );
  const lines = [
    `KL ${formatFigure(overall.kl.mean)} from the original`,
    `Same top token at ${percent(1 - overall.mismatch.mean)} of positions`,
  ];
  return card("Fidelity band", bands.verdict, lines, BAND_TONES[bands.verdict]);
}

function gateCard({ kl, max_kl, passed }: Gate): Markup {
  const line = `KL ${formatFigure(kl)} against max_kl ${max_kl}`;
  return card("Gate", passed ? "passed" : "failed", [line], passed ? "good" : "bad");
}

export function verdict(report: RunReport): Markup {
  const { diagnosis, fidelity, gate, device } = report;
  const cards = [
    sizeCard(report),
    diagnosis && speedCard(diagnosis.tokens_per_second),
    fidelity && fidelityCard(Object.values(fidelity)),
    gate && gateCard(gate),
  ];
  const note = fidelity
    ? `Speed is a short greedy decode of one sequence by mtcli, on ${device}. It runs the original and an hf export ` +
      "in float32, part by part, and an onnx export as one graph, which is faster in itself. " +
      "The bands are rules of thumb for large models; small ones rarely meet them."
    : "The fidelity check was off, so neither quality nor speed was measured.";
  return html`<div class="cards">${cards}</div><p class="note">${note}</p>`;
}
