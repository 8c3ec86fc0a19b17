import { formatBytes, formatCount } from "../../core/units.js";
import type { Band } from "../../fidelity/summary.js";
import { formatFigure, percent } from "../figures.js";
import { agreementRows } from "../phrases.js";
import type { Diagnosis, FidelityReport, Gate, RunReport } from "../types.js";
import { draftCard } from "./draft.js";
import { card, html, type Markup, type Tone } from "./markup.js";

export const BAND_TONES: Record<Band, Tone> = {
  strong: "good",
  acceptable: "good",
  "needs review": "fair",
  "high risk": "bad",
};

function sizeCard({ model, teacher, result, exports, network }: RunReport): Markup {
  const original = teacher ?? model;
  const [{ weight_bytes }] = Object.values(exports);
  const counts = [...new Set([original, result].map(({ parameters }) => formatCount(parameters)))];
  return card("Size", formatBytes(weight_bytes), [
    `${percent(weight_bytes / original.weight_bytes, 0)} of the original's ${formatBytes(original.weight_bytes)}`,
    `${counts.join(" → ")} parameters`,
    ...(network ? [`${[...new Set(Object.values(network.macs).map(formatCount))].join(" → ")} MACs`] : []),
  ]);
}

/** The headline is no ratio: against an onnx export, most of one can be the runtime's doing and not the model's. */
function speedCard({ original, exports }: Diagnosis["tokens_per_second"], unit: string): Markup {
  const [[format, fastest], ...others] = Object.entries(exports).sort(([, a], [, b]) => b - a);
  const label = (name: string): string => (name === "onnx" ? name : `${name}, dequantized`);
  const rate = (speed: number): string => `${formatFigure(speed)} ${unit}/s`;
  return card(`Speed (${label(format)})`, rate(fastest), [
    ...others.map(([name, speed]) => `${label(name)}: ${rate(speed)}`),
    `original: ${rate(original)}`,
  ]);
}

/** Of the export that is furthest from the original, as the gate is. */
function fidelityCard(reports: readonly FidelityReport[]): Markup {
  const report = reports.reduce((worst, next) => (next.overall.kl.mean > worst.overall.kl.mean ? next : worst));
  const { bands, overall, outputs } = report;
  const lines = outputs
    ? agreementRows(report)
        .slice(0, 3)
        .map((row) => row.join(": "))
    : [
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
  const { diagnosis, fidelity, gate, device, network } = report;
  const cards = [
    sizeCard(report),
    diagnosis && speedCard(diagnosis.tokens_per_second, network ? "examples" : "tokens"),
    fidelity && fidelityCard(Object.values(fidelity)),
    gate && gateCard(gate),
    draftCard(report),
  ];
  const how = network
    ? `Speed is that of each file in its smallest batch, on ${device}. The bands are rules of thumb.`
    : `Speed is a short greedy decode of one sequence by mtcli, on ${device}. It runs an onnx export as one ` +
      "graph, which is faster in itself, and the original and every other export in float32, part by part. " +
      "The bands are rules of thumb for large models; small ones rarely meet them.";
  const note = fidelity ? how : "The fidelity check was off, so the exports' quality and speed were not measured.";
  return html`<div class="cards">${cards}</div><p class="note">${note}</p>`;
}
