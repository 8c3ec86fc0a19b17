import { formatSetting } from "./figures.js";
import type { SweepPoint } from "./types.js";

/** Puzzle's columns in Puzzle's order, and then two more. */
const FIGURES = [
  "compression_rate",
  "target_memory_mib",
  "actual_memory_mib",
  "teacher_memory_mib",
  "num_params",
  "lm_loss",
  "token_accuracy_top_1",
  "token_accuracy_top_5",
  "token_accuracy_top_10",
  "kl",
  "weight_bytes",
] as const;

const NETWORK_FIGURES = ["macs", "accuracy"] as const;

const OUTCOME = ["status", "pareto", "folder", "message"] as const;

/** RFC 4180. Text that a spreadsheet would run as a formula gets the apostrophe that marks it as text. */
function cell(value: unknown): string {
  if (value === null) return "";
  if (typeof value === "number") return String(value);
  const text = formatSetting(value).replace(/^(?=\s*[=+\-@]|[\t\r])/, "'");
  return /[",;\t\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

export function sweepCsv(points: readonly SweepPoint[]): string {
  const keys = Object.keys(points[0].settings);
  const figures = points.some(({ macs }) => macs) ? [...FIGURES, ...NETWORK_FIGURES] : FIGURES;
  const rows = points.map((point) => [
    ...figures.map((name) => point[name] ?? null),
    ...keys.map((key) => point.settings[key] ?? "null"),
    ...OUTCOME.map((name) => point[name]),
  ]);
  return [[...figures, ...keys, ...OUTCOME], ...rows].map((row) => `${row.map(cell).join(",")}\n`).join("");
}
