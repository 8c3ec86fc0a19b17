/** Three significant digits, or a dash for a figure that was not measured. */
export function formatFigure(value: number | null | undefined): string {
  if (value === null || value === undefined) return "–";
  const rounded = Number(value.toPrecision(3));
  return rounded !== 0 && Math.abs(rounded) < 1e-4 ? rounded.toExponential() : String(rounded);
}

/** A config value, as one would type it. */
export function formatSetting(value: unknown): string {
  return typeof value === "string" ? value : JSON.stringify(value);
}
