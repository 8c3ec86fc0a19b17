import { basename, resolve } from "node:path";
import { formatBytes, formatDuration } from "../../core/units.js";
import { describeDepth } from "../phrases.js";
import type { RunReport } from "../types.js";
import { draftSection } from "./draft.js";
import { errorsSection } from "./errors.js";
import { excerptsSection } from "./excerpts.js";
import { layersSection } from "./layers.js";
import { type Content, html, section } from "./markup.js";
import { fastnasSection, networkLayersSection } from "./network.js";
import { page } from "./page.js";
import { qualitySection } from "./quality.js";
import { searchSection } from "./search.js";
import { trainingSection } from "./training.js";
import { verdict } from "./verdict.js";

function notesSection({ warnings, notes }: RunReport): Content {
  return section(
    "Notes",
    warnings.map((warning) => html`<p><b class="fair">Warning:</b> ${warning}</p>`),
    notes.map((note) => html`<p>${note}</p>`),
  );
}

/** A run's report.html. */
export function runPage(report: RunReport): string {
  const { model, modes, exports, seconds, memory } = report;
  const steps = modes.map(({ mode }) => mode).join(" → ") || "converted";
  const subtitle =
    `${model.family}, ${describeDepth(model)} · exported as ${Object.keys(exports).join(", ")} · ` +
    `${formatDuration(seconds)}, ${formatBytes(memory.peak_bytes)} of memory`;
  const sections = [
    verdict,
    qualitySection,
    draftSection,
    layersSection,
    networkLayersSection,
    searchSection,
    fastnasSection,
    errorsSection,
    trainingSection,
    excerptsSection,
    notesSection,
  ];
  const content = sections.map((draw) => draw(report));
  return page(`${basename(resolve(model.path))}: ${steps}`, subtitle, report.mtcli_version, content);
}
