import * as Plot from "@observablehq/plot";
// This entry is one file, which loads several times faster than the main one.
import { parseHTML } from "linkedom/worker";
import { html, Markup } from "./markup.js";

/** Variables of the page, so that one drawing serves the light and the dark theme. */
export const COLORS = { first: "var(--first)", second: "var(--second)", faint: "var(--faint)", text: "var(--text)" };

export interface Chart extends Pick<Plot.PlotOptions, "x" | "y" | "opacity" | "marks" | "height"> {
  title: string;
  note: string;
  legend?: { label: string; color: string; opacity?: number }[];
}

/** At most about ten whole numbers from these, evenly spaced. */
export function someTicks(values: readonly number[]): number[] {
  const every = Math.ceil(values.length / 10);
  return values.filter((_, index) => index % every === 0);
}

/** From 0, with some height even if every value is 0. */
export function fromZero(values: readonly number[]): Plot.ScaleOptions {
  return { domain: [0, 1.08 * Math.max(0, ...values) || 1], nice: true };
}

/** Drawn at the width of one column, which still reads when it is scaled to a phone. */
export function chart({ title, note, legend = [], x, y, ...options }: Chart): Markup {
  const svg = Plot.plot({
    document: parseHTML("<!doctype html><html></html>").document,
    ariaLabel: title,
    width: 460,
    height: 230,
    marginTop: 12,
    marginLeft: 64,
    marginRight: 28,
    marginBottom: 42,
    x: { ticks: 5, labelAnchor: "center", labelArrow: "none", ...x },
    y: { ticks: 4, grid: true, tickSize: 0, label: null, tickFormat: ".6~g", ...y },
    ...options,
  });
  svg.setAttribute("role", "img");
  const keys = legend.map(
    ({ label, color, opacity = 1 }) =>
      html`<span><i style="background:${color};opacity:${opacity}"></i>${label}</span>`,
  );
  return html`<figure><figcaption><b>${title}</b><span>${note}</span></figcaption>
<div class="legend">${keys}</div>${new Markup(svg.outerHTML)}</figure>`;
}
