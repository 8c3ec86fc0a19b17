/** The sections that only an imported model has. */
import * as Plot from "@observablehq/plot";
import { formatCount } from "../../core/units.js";
import { fastnasDetails } from "../details.js";
import { formatFigure } from "../figures.js";
import type { NetworkLayer, RunReport } from "../types.js";
import { COLORS, chart } from "./chart.js";
import { change } from "./layers.js";
import { type Content, columns, html, section, table } from "./markup.js";

const COLUMNS: Record<string, (layer: NetworkLayer) => string | number> = {
  Inputs: ({ inputs }) => inputs,
  Outputs: ({ outputs }) => outputs,
  Kernel: ({ kernel }) => kernel.join("×") || "–",
  Format: ({ format }) => format,
  MACs: ({ macs }) => formatCount(macs),
};

export function networkLayersSection({ network }: RunReport): Content {
  if (!network?.layers.length) return null;
  const rows = network.layers.map(({ before, after }) => [
    after.name,
    ...Object.values(COLUMNS).map((cell) => change(cell(before), cell(after))),
  ]);
  return section("What each layer became", table(["Layer", ...Object.keys(COLUMNS)], rows));
}

export function fastnasSection({ modes }: RunReport): Content {
  const details = fastnasDetails(modes);
  if (!details) return null;
  const { budget, profile, solutions, dimensions, frozen, score } = details;
  const costs = ({ flops, params }: typeof budget): string[] =>
    [flops, params].map((cost) => (cost ? formatCount(cost) : "–"));
  const rows = [
    ["original", ...costs(profile.max), formatFigure(score?.original)],
    ["bound", ...costs(budget), ""],
    ...solutions.map((own, index) => [
      html`solution ${index + 1} <b>${own.kept && "kept"}</b>`,
      ...costs(own),
      formatFigure(own.score),
    ]),
  ];
  const points = dimensions
    .flatMap(({ name, choices, losses, chosen }) =>
      choices.map((size, i) => ({ name, share: size / choices[0], loss: losses[i], chosen: size === chosen })),
    )
    .filter(({ loss }) => loss > 0);
  const title = ({ name }: { name: string }): string => name;
  const sensitivity =
    points.length > 0 &&
    chart({
      title: "Sensitivity",
      note: "A line for each size: the score lost with only that one reduced.",
      legend: [{ label: "chosen", color: COLORS.second }],
      x: { label: "share kept", domain: [0, 1], tickFormat: "%" },
      y: { type: "log", ticks: 4, tickFormat: formatFigure },
      marks: [
        Plot.line(points, { x: "share", y: "loss", z: "name", stroke: COLORS.first, strokeOpacity: 0.5, title }),
        Plot.dot(
          points.filter(({ chosen }) => chosen),
          { x: "share", y: "loss", fill: COLORS.second, r: 4, title },
        ),
      ],
    });
  return section(
    "What the search weighed",
    columns(sensitivity, table(["", "MACs", "Parameters", `Score (${score?.name ?? "none"})`], rows)),
    frozen.map(({ layer, reason }) => html`<p class="note">${layer} is frozen: ${reason}.</p>`),
  );
}
