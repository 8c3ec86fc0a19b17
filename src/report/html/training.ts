import * as Plot from "@observablehq/plot";
import { type BlockCourses, type Course, trainingDetails } from "../details.js";
import { formatFigure } from "../figures.js";
import type { RunReport } from "../types.js";
import { COLORS, chart, fromZero, someTicks } from "./chart.js";
import { type Content, columns, section } from "./markup.js";

const STEPS: Plot.ScaleOptions = { label: "step", tickFormat: (step) => (Number.isInteger(step) ? `${step}` : "") };

function wholeModel({ mode, before, after, curve }: Course & { mode: string }): Content {
  return chart({
    title: `${mode}: loss`,
    note: `On validation it went from ${formatFigure(before)} to ${formatFigure(after)}.`,
    legend: [
      { label: "validation", color: COLORS.first },
      { label: "training", color: COLORS.second },
    ],
    x: STEPS,
    y: fromZero(curve.flatMap(({ training, validation }) => [training ?? 0, validation ?? 0])),
    marks: [
      Plot.line(curve, { x: "step", y: "training", stroke: COLORS.second }),
      Plot.line(curve, { x: "step", y: "validation", stroke: COLORS.first, marker: "dot" }),
    ],
  });
}

function byBlock({ mode, blocks }: BlockCourses & { mode: string }): Content {
  // Losses differ by orders of magnitude between blocks, so each curve is drawn against its own start.
  const shares = blocks
    .filter(({ before }) => before > 0)
    .flatMap(({ block, before, curve }) =>
      curve.map(({ step, validation }) => ({ block, step, share: (validation ?? Number.NaN) / before })),
    );
  if (shares.length === 0) return null;
  const curves = chart({
    title: `${mode}: validation loss`,
    note: "A line for each block, as a share of its loss at the start.",
    x: STEPS,
    y: { ...fromZero(shares.map(({ share }) => share || 0)), tickFormat: "%" },
    marks: [
      Plot.line(shares, {
        x: "step",
        y: "share",
        z: "block",
        stroke: COLORS.first,
        strokeOpacity: 0.6,
        title: ({ block }: { block: number }) => `block ${block}`,
      }),
    ],
  });
  const ends = chart({
    title: `${mode}: loss by block`,
    note: "On validation.",
    legend: [
      { label: "before", color: COLORS.faint },
      { label: "after", color: COLORS.first },
    ],
    x: { type: "band", label: "block", ticks: someTicks(blocks.map(({ block }) => block)) },
    y: fromZero(blocks.map(({ before }) => before)),
    marks: [
      Plot.barY(blocks, { x: "block", y: "before", fill: COLORS.faint }),
      Plot.barY(blocks, { x: "block", y: "after", fill: COLORS.first }),
    ],
  });
  return [curves, ends];
}

export function trainingSection({ modes }: RunReport): Content {
  const details = trainingDetails(modes);
  return section("Training", columns(details.byBlock.map(byBlock), details.whole.map(wholeModel)));
}
