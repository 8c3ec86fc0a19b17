import { formatFigure } from "../figures.js";
import type { RunReport } from "../types.js";
import { type Content, html, section } from "./markup.js";

/** Beyond this share of red, the text on it is hard to read. */
const MAX_HEAT = 55;

/** Spells out what would be invisible, or would turn the text around it. */
function visible(text: string): string {
  if (text === "") return "…";
  if (/^ +$/.test(text)) return "␣".repeat(text.length);
  return text
    .replaceAll("\n", "↵")
    .replaceAll("\t", "⇥")
    .replace(
      /[\p{Cc}\p{Bidi_Control}]/gu,
      (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`,
    );
}

export function excerptsSection({ diagnosis }: RunReport): Content {
  const excerpts = diagnosis?.excerpts ?? [];
  if (excerpts.length === 0) return null;
  const highest = Math.max(...excerpts.flatMap(({ tokens }) => tokens.map(({ kl }) => kl)));
  const blocks = excerpts.map(({ lead, tokens }) => {
    const cells = tokens.map(({ text, kl, original, compressed, mismatch }) => {
      const heat = Math.round(MAX_HEAT * Math.sqrt(kl / highest));
      const rows = html`<b>${visible(text)}</b><span>${visible(original)}</span><span>${visible(compressed)}</span>`;
      return html`<div class="token${mismatch && " differs"}" style="--heat:${heat}%" title="KL ${formatFigure(kl)}">${rows}</div>`;
    });
    return html`<div class="excerpt"><p>${lead && visible(lead)}</p><div class="tokens">${cells}</div></div>`;
  });
  return section(
    "Where the two models differ most",
    html`<p class="note">After the text that leads up to it, each token is shaded by its KL, up to
${formatFigure(highest)}. Below it are the top token of <b style="color:var(--first)">the original</b> and then that of
<b style="color:var(--second)">the compressed model</b>, coloured where they differ.</p>`,
    blocks,
  );
}
