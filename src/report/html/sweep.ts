import * as Plot from "@observablehq/plot";
import { formatBytes, formatDuration } from "../../core/units.js";
import { formatFigure } from "../figures.js";
import { formatMib, sweepTable } from "../sweep-table.js";
import type { SweepPoint, SweepReport } from "../types.js";
import { COLORS, chart, fromZero } from "./chart.js";
import { type Content, card, columns, html, section, table } from "./markup.js";
import { page } from "./page.js";
import { BAND_TONES } from "./verdict.js";

const SIZES = {
  weight_bytes: {
    label: "weights",
    format: formatBytes,
    axis: { label: "weights", tickFormat: formatBytes, ticks: 3 },
  },
  actual_memory_mib: { label: "memory", format: formatMib, axis: { label: "memory, MiB" } },
};

/** A point that was built. `number` is its place in the table. */
type Built = SweepPoint & { number: number; size: number };

function link({ folder }: SweepPoint, text: string | number): Content {
  return html`<a href="${encodeURIComponent(folder)}/report.html">${text}</a>`;
}

function verdict({ points, size }: SweepReport, built: readonly Built[]): Content {
  const { label, format } = SIZES[size];
  const pick = (title: string, point: Built | undefined, lead: "size" | "kl"): Content => {
    if (!point) return null;
    const [sized, kl] = [format(point.size), point.kl !== null && `KL ${formatFigure(point.kl)}`];
    const band = point.band && html`Band: <b class="${BAND_TONES[point.band]}">${point.band}</b>`;
    const lines = [lead === "size" ? kl : `${sized} of ${label}`, band, link(point, `Point ${point.number}`)];
    return card(title, (lead === "kl" && kl) || sized, lines);
  };
  const passing = built.filter(({ status }) => status === "done");
  const [smallest] = passing.toSorted((a, b) => a.size - b.size || (a.kl ?? 0) - (b.kl ?? 0));
  const [closest] = built.filter(({ kl }) => kl !== null).sort((a, b) => (a.kl ?? 0) - (b.kl ?? 0));
  const troubles = (["gate_failed", "infeasible", "failed"] as const).map((status) => {
    const { length } = points.filter((point) => point.status === status);
    return length > 0 && `${length} ${status === "gate_failed" ? "failed the gate" : status}`;
  });
  const front = built.filter(({ pareto }) => pareto).length;
  return html`<div class="cards">${[
    pick(passing.length < built.length ? "Smallest within the gate" : "Smallest", smallest, "size"),
    pick("Closest to the original", closest, "kl"),
    card("Points built", `${built.length} of ${points.length}`, [
      front > 0 && `${front} on the Pareto front`,
      ...troubles,
    ]),
  ]}</div>`;
}

function againstSize({ size }: SweepReport, built: readonly Built[], y: "kl" | "lm_loss"): Content {
  const scored = built.filter((point) => point[y] !== null);
  if (scored.length === 0) return null;
  const front = scored.filter(({ pareto }) => pareto).sort((a, b) => a.size - b.size);
  const values = scored.map((point) => point[y] ?? 0);
  return chart({
    title: y === "kl" ? "KL from the original" : "Loss on the evaluation text",
    note: "In nats. Lower and further left is better. The numbers are the table's.",
    legend: [
      { label: "Pareto front of size and KL", color: COLORS.first },
      ...(front.length < scored.length ? [{ label: "other points", color: COLORS.faint }] : []),
    ],
    height: 280,
    x: { ...SIZES[size].axis, inset: 16 },
    y: y === "kl" ? fromZero(values) : { nice: true, inset: 12 },
    marks: [
      Plot.line(front, { x: "size", y, stroke: COLORS.first, strokeOpacity: 0.5 }),
      Plot.dot(scored, { x: "size", y, r: 5, fill: ({ pareto }: Built) => (pareto ? COLORS.first : COLORS.faint) }),
      Plot.text(scored, { x: "size", y, text: "number", dx: 9, dy: -9 }),
    ],
  });
}

/** A sweep's report.html. It links to the report of each point. */
export function sweepPage(report: SweepReport): string {
  const { points } = report;
  const built = points.flatMap((point, index): Built[] => {
    const size = point[report.size];
    return size === null ? [] : [{ ...point, number: index + 1, size }];
  });
  const [headings, ...cells] = sweepTable(points, [
    ["speed", ({ speedup }) => (speedup === null ? null : `${speedup.toFixed(1)}×`)],
    ["band", ({ band }) => band],
  ]);
  const rows = points.map((point, index) => [
    point.weight_bytes === null ? index + 1 : link(point, `${index + 1} · report`),
    ...cells[index].map((cell) => (point.pareto ? html`<b>${cell}</b>` : cell)),
  ]);
  const keys = [...Object.keys(points[0].settings), ...(points[0].compression_rate === null ? [] : ["memory"])];
  const subtitle = `${points.length} point${points.length === 1 ? "" : "s"} · ${formatDuration(report.seconds)}`;
  return page(`Sweep over ${keys.join(", ")}`, subtitle, report.mtcli_version, [
    verdict(report, built),
    section("Quality against size", columns(againstSize(report, built, "kl"), againstSize(report, built, "lm_loss"))),
    section(
      "The points",
      table(["point", ...headings], rows),
      headings.includes("speed") &&
        html`<p class="note">Speed is a short greedy decode of the first export by mtcli, against the original's. Every
export but onnx runs dequantized.</p>`,
      points.map(({ message }, index) => message && html`<p><b class="fair">Point ${index + 1}:</b> ${message}</p>`),
    ),
  ]);
}
