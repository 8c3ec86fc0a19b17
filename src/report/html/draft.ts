import { draftGateLine, draftRows, draftSummary } from "../phrases.js";
import type { RunReport } from "../types.js";
import { type Content, card, html, section, table } from "./markup.js";

export function draftCard({ draft }: RunReport): Content {
  if (!draft) return null;
  const { method, acceptance_length, speedup, gate } = draft;
  const lines = ["tokens for each verification", `${speedup.toFixed(2)}× the speed without it`, draftGateLine(draft)];
  return card(
    `Draft (${method})`,
    acceptance_length.toFixed(2),
    lines,
    gate ? (gate.passed ? "good" : "bad") : "plain",
  );
}

export function draftSection({ draft }: RunReport): Content {
  if (!draft) return null;
  const [headings, ...rows] = draftRows(draft);
  return section("Speculative decoding", table(headings, rows), html`<p class="note">${draftSummary(draft)}</p>`);
}
