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

export const percent = (share: number, digits = 1): string => `${(100 * share).toFixed(digits)}%`;

/** "0-3, 7" */
export function ranges(numbers: readonly number[]): string {
  const starts = numbers.filter((number) => !numbers.includes(number - 1));
  const ends = numbers.filter((number) => !numbers.includes(number + 1));
  return starts.map((start, i) => (start === ends[i] ? `${start}` : `${start}-${ends[i]}`)).join(", ");
}
