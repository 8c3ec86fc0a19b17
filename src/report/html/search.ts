import * as Plot from "@observablehq/plot";
import { formatCount } from "../../core/units.js";
import { type SearchDetails, searchDetails } from "../details.js";
import { formatFigure } from "../figures.js";
import type { RunReport } from "../types.js";
import { COLORS, chart, someTicks } from "./chart.js";
import { type Content, columns, html, section, table } from "./markup.js";

type Score = SearchDetails["scores"][number];

const SIZE_NAMES: Record<string, string> = {
  attention: "Attention, by KV heads",
  ffn: "FFN, by width",
  moe: "Experts, by count",
  mamba: "Mamba, by heads",
};

/** Scores span many orders of magnitude; the shades cover at most this many below the highest. */
const DECADES = 4;
const PALEST = 0.12;

const labelOf = ({ size, linear }: Score): string => (linear ? "linear" : `${size || "none"}`);
const rank = ({ size, linear }: Score): number => (linear ? 0.5 : Number(size) || 0);

/** A map for each kind and precision, all on one scale. */
function heatMaps(all: readonly Score[]): Content {
  const scores = all.filter(({ score }) => typeof score === "number");
  const positive = scores.map(({ score }) => score ?? 0).filter((score) => score > 0);
  if (positive.length === 0) return null;
  const high = Math.ceil(Math.log10(positive.reduce((a, b) => Math.max(a, b))));
  const lowest = Math.floor(Math.log10(positive.reduce((a, b) => Math.min(a, b))));
  const low = Math.min(high - 1, Math.max(high - DECADES, lowest));
  const shade = (score: number): number =>
    PALEST + (1 - PALEST) * ((Math.log10(Math.max(score, 10 ** low)) - low) / (high - low));
  const legend = Array.from({ length: high - low + 1 }, (_, step) => 10 ** (low + step)).map((score) => ({
    label: formatFigure(score),
    color: COLORS.first,
    opacity: shade(score),
  }));
  const titleOf = ({ kind, part = kind, precision }: Score): string =>
    (SIZE_NAMES[part] ?? part) + (precision ? `, in ${precision}` : "");
  const layers = [...new Set(scores.map(({ layer }) => layer))].sort((a, b) => a - b);

  return [...new Set(scores.map(titleOf))].map((title) => {
    const cells = scores.filter((score) => titleOf(score) === title);
    const sizes = [...new Set(cells.toSorted((a, b) => rank(b) - rank(a)).map(labelOf))];
    return chart({
      title,
      note: "Scores. Stronger is more harm; blank was not offered.",
      legend,
      height: 54 + 20 * sizes.length,
      x: { type: "band", domain: layers, label: "layer", ticks: someTicks(layers), padding: 0.06 },
      y: { type: "band", domain: sizes, ticks: sizes, tickFormat: String, grid: false },
      opacity: { type: "identity" },
      marks: [
        Plot.cell(cells, {
          x: "layer",
          y: labelOf,
          fill: COLORS.first,
          fillOpacity: ({ score }: Score) => shade(score ?? 0),
          title: (cell: Score) => `layer ${cell.layer}, size ${labelOf(cell)}: ${formatFigure(cell.score)}`,
        }),
      ],
    });
  });
}

export function searchSection({ modes }: RunReport): Content {
  const details = searchDetails(modes);
  if (!details) return null;
  const { costs, budget, solutions, scores, agreement } = details;
  const costCells = ({ num_params, weights_mib, memory_mib }: SearchDetails["budget"]): string[] => [
    num_params ? formatCount(num_params) : "–",
    formatFigure(weights_mib),
    formatFigure(memory_mib),
  ];
  const rows = [
    ["original", ...costCells(costs.teacher), "", ""],
    ["budget", ...costCells(budget), "", ""],
    ...solutions.map((solution, index) => [
      html`solution ${index + 1} <b>${solution.kept && "kept"}</b>`,
      ...costCells(solution.costs),
      formatFigure(solution.estimated_kl),
      formatFigure(solution.validation_kl),
    ]),
  ];
  return section(
    "What the search weighed",
    table(["", "Parameters", "Weights, MiB", "Memory, MiB", "Estimated KL", "KL on validation"], rows),
    agreement &&
      html`<p class="note">Estimated against exact scores, on ${agreement.candidates} candidates: rank correlation
${formatFigure(agreement.spearman)}, ratio ${formatFigure(agreement.ratio)}.</p>`,
    columns(heatMaps(scores)),
  );
}
