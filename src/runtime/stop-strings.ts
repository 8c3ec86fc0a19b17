/** Passes text on up to the first stop string, holding back an end that may turn out to begin one. */
export class StopStrings {
  found = false;
  private held = "";

  constructor(private readonly stops: readonly string[]) {}

  /** What can now be shown. With `last`, nothing is held back. */
  push(added: string, last: boolean): string {
    const text = this.held + added;
    const matches = this.stops.map((stop) => text.indexOf(stop)).filter((index) => index >= 0);
    this.found = matches.length > 0;
    if (this.found) return text.slice(0, Math.min(...matches));
    let end = last ? text.length : 0;
    while (end < text.length && !this.stops.some((stop) => stop.startsWith(text.slice(end)))) end++;
    this.held = text.slice(end);
    return text.slice(0, end);
  }
}
