import { formatBytes } from "../../core/units.js";
import { ranges } from "../figures.js";
import type { LayerChange, LayerShape, RunReport } from "../types.js";
import { type Content, html, section, table } from "./markup.js";

function formatOf({ formats }: LayerShape): string {
  const distinct = new Set(Object.values(formats));
  if (distinct.size <= 1) return [...distinct][0] ?? "none";
  return Object.entries(formats)
    .map(([kind, format]) => `${kind} ${format}`)
    .join(", ");
}

const COLUMNS: Record<string, (shape: LayerShape) => string | number> = {
  Heads: ({ heads }) => heads || "none",
  "KV heads": ({ kv_heads }) => kv_heads || "none",
  "FFN width": ({ ffn_width, experts }) => (experts ? `${experts} × ${ffn_width}` : ffn_width || "none"),
  Format: formatOf,
  "Weights of each": ({ weight_bytes }) => formatBytes(weight_bytes),
};

export function change(before: string | number, after: string | number): Content {
  return before === after ? before : html`<span class="was">${before} →</span> <b>${after}</b>`;
}

function bytesOutside(total: number, shapes: readonly (LayerShape | null)[]): string {
  return formatBytes(shapes.reduce((rest, shape) => rest - (shape?.weight_bytes ?? 0), total));
}

/** Neighbours that fared alike share a row. */
function runsOf(layers: readonly LayerChange[]): LayerChange[][] {
  const fate = ({ before, after }: LayerChange): string => JSON.stringify([before, after]);
  const runs: LayerChange[][] = [];
  for (const [index, layer] of layers.entries()) {
    if (index > 0 && fate(layer) === fate(layers[index - 1])) runs[runs.length - 1].push(layer);
    else runs.push([layer]);
  }
  return runs;
}

export function layersSection({ layers, model, teacher, result }: RunReport): Content {
  if (layers.length === 0) return null;
  const rows = runsOf(layers).map((run) => {
    const [{ before, after }] = run;
    const added = after?.parts.filter((kind) => !before.parts.includes(kind)) ?? [];
    const remark = after ? added.length > 0 && `with ${added.join(", ")}` : "dropped";
    return [
      html`${ranges(run.map(({ layer }) => layer))} <b>${remark}</b>`,
      ...Object.values(COLUMNS).map((cell) =>
        after ? change(cell(before), cell(after)) : html`<span class="was">${cell(before)}</span>`,
      ),
    ];
  });
  const source = teacher?.layers === layers.length ? teacher : model;
  const ends = change(
    bytesOutside(
      source.weight_bytes,
      layers.map(({ before }) => before),
    ),
    bytesOutside(
      result.weight_bytes,
      layers.map(({ after }) => after),
    ),
  );
  return section(
    "What each layer became",
    table(["Layers", ...Object.keys(COLUMNS)], rows),
    html`<p class="note">The embedding and the head: ${ends}.</p>`,
  );
}
