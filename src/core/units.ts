function scaled(value: number, units: readonly string[]): string {
  let power = 0;
  // From 999.95 on, one decimal would show 1000.0.
  while (power < units.length - 1 && value / 1000 ** power >= 999.95) power++;
  return `${(value / 1000 ** power).toFixed(power === 0 ? 0 : 1)}${units[power]}`;
}

/** Decimal units, as the Hub shows file sizes: "113.2 MB". */
export function formatBytes(bytes: number): string {
  return scaled(bytes, [" B", " kB", " MB", " GB", " TB"]);
}

/** "134.5M" */
export function formatCount(count: number): string {
  return scaled(count, ["", "K", "M", "B", "T"]);
}

export function formatDuration(seconds: number): string {
  const whole = Math.round(seconds);
  if (whole < 60) return `${whole} s`;
  if (whole < 3600) return `${Math.floor(whole / 60)} min ${whole % 60} s`;
  return `${Math.floor(whole / 3600)} h ${Math.floor((whole % 3600) / 60)} min`;
}

/** "a, b, c and 27 more" */
export function formatList(items: readonly string[], most = 3): string {
  const shown = items.slice(0, most).join(", ");
  return items.length > most ? `${shown} and ${items.length - most} more` : shown;
}
