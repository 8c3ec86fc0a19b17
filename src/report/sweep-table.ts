/** A sweep's points as people read them, on the terminal and in report.html. */
import { formatBytes, formatCount, formatDuration } from "../core/units.js";
import { formatFigure, formatSetting } from "./figures.js";
import { table } from "./terminal.js";
import type { SweepPoint, SweepReport } from "./types.js";

type Column = [heading: string, cell: (point: SweepPoint) => string | null];

function figure(
  heading: string,
  value: (point: SweepPoint) => number | null,
  format: (value: number) => string,
): Column {
  return [
    heading,
    (point) => {
      const found = value(point);
      return found === null ? null : format(found);
    },
  ];
}

export const formatMib = (mib: number): string => `${formatFigure(mib)} MiB`;

/** The headings, and a row for each point. Columns that no point has a value for are left out. */
export function sweepTable(points: readonly SweepPoint[], more: readonly Column[] = []): string[][] {
  const all: Column[] = [
    ...Object.keys(points[0].settings).map((key): Column => [key, ({ settings }) => formatSetting(settings[key])]),
    figure("rate", (point) => point.compression_rate, String),
    figure("memory", (point) => point.actual_memory_mib, formatMib),
    figure("weights", (point) => point.weight_bytes, formatBytes),
    figure("parameters", (point) => point.num_params, formatCount),
    figure("KL", (point) => point.kl, formatFigure),
    ...more,
    ["status", ({ status, pareto }) => status.replace("_", " ") + (pareto ? ", Pareto" : "")],
  ];
  const columns = all.filter(([, cell]) => points.some((point) => cell(point) !== null));
  return [columns.map(([heading]) => heading), ...points.map((point) => columns.map(([, cell]) => cell(point) ?? "–"))];
}

export function formatSweep({ points, seconds }: SweepReport, reportPaths: readonly string[]): string {
  return `${table(sweepTable(points))}\n\nDone in ${formatDuration(seconds)}.\nReport: ${reportPaths.join(", ")}\n`;
}
