import * as Plot from "@observablehq/plot";
import type { PositionBin } from "../../fidelity/breakdown.js";
import type { LayerError } from "../../fidelity/layer-errors.js";
import { formatFigure } from "../figures.js";
import type { RunReport } from "../types.js";
import { COLORS, chart, fromZero, someTicks } from "./chart.js";
import { type Content, columns, section } from "./markup.js";

function byLayer(errors: readonly LayerError[], unit: string): Content {
  if (!errors.some(({ error }) => error > 0)) return null;
  const bars = errors.map(({ layer, error }, index) => ({
    layer,
    error,
    carried: Math.min(error, errors[index - 1]?.error ?? 0),
  }));
  const share = (value: number): string => `${formatFigure(100 * value)}%`;
  const title = ({ layer, error }: LayerError): string => `${unit} ${layer}: ${share(error)}`;
  return chart({
    title: `By ${unit}`,
    note: `Relative error of the stream after each ${unit}.`,
    legend: [
      { label: `rise in this ${unit}`, color: COLORS.first },
      { label: "there before it", color: COLORS.faint },
    ],
    x: { type: "band", label: unit, ticks: someTicks(errors.map(({ layer }) => layer)) },
    y: { ...fromZero(errors.map(({ error }) => error)), tickFormat: share },
    marks: [
      Plot.barY(bars, { x: "layer", y1: 0, y2: "carried", fill: COLORS.faint, title }),
      Plot.barY(bars, { x: "layer", y1: "carried", y2: "error", fill: COLORS.first, title }),
    ],
  });
}

function byPosition(format: string, bins: readonly PositionBin[]): Content {
  if (!bins.some(({ kl }) => kl > 0)) return null;
  const lines = [
    { label: "prompts", color: COLORS.first, bins: bins.filter(({ phase }) => phase === "prefill") },
    { label: "continuations", color: COLORS.second, bins: bins.filter(({ phase }) => phase === "generation") },
  ].filter((line) => line.bins.length > 0);
  return chart({
    title: "By position",
    note: `Mean KL of the ${format} export along the sequence.`,
    legend: lines,
    x: { label: "position", zero: true },
    y: fromZero(bins.map(({ kl }) => kl)),
    marks: lines.map((line) => Plot.line(line.bins, { x: "position", y: "kl", stroke: line.color, marker: "dot" })),
  });
}

export function errorsSection({ diagnosis, fidelity, network }: RunReport): Content {
  if (!diagnosis || !fidelity) return null;
  const [[format, { kl_by_position }]] = Object.entries(fidelity);
  return section(
    "Where the error comes from",
    columns(byLayer(diagnosis.layer_errors, network ? "block" : "layer"), byPosition(format, kl_by_position)),
  );
}
