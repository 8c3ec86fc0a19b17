/** HTML that escapes by default: only what `html` made passes through `html` as it is. */

export class Markup {
  constructor(readonly source: string) {}
}

/** `false`, null and undefined give nothing, so that `data && html`…`` leaves out a part with no data. */
export type Content = Markup | string | number | false | null | undefined | readonly Content[];

function render(content: Content): string {
  if (content instanceof Markup) return content.source;
  if (Array.isArray(content)) return content.map(render).join("");
  if (content === false || content === null || content === undefined) return "";
  return String(content).replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
}

export function html(parts: TemplateStringsArray, ...values: Content[]): Markup {
  return new Markup(parts.map((part, index) => part + render(values[index])).join(""));
}

/** Nothing, if there is no content. */
export function section(title: string, ...content: Content[]): Content {
  return render(content) !== "" && html`<section><h2>${title}</h2>${content}</section>`;
}

/** Side by side where there is room. */
export function columns(...content: Content[]): Content {
  return render(content) !== "" && html`<div class="columns">${content}</div>`;
}

/** It scrolls by itself where it is too wide for the page. */
export function table(headings: readonly string[], rows: readonly (readonly Content[])[]): Markup {
  const body = rows.map((row) => html`<tr>${row.map((cell) => html`<td>${cell}</td>`)}</tr>`);
  return html`<div class="scroll" tabindex="0"><table>
<thead><tr>${headings.map((heading) => html`<th scope="col">${heading}</th>`)}</tr></thead><tbody>${body}</tbody>
</table></div>`;
}

export type Tone = "good" | "fair" | "bad" | "plain";

export function card(label: string, value: string, lines: readonly Content[], tone: Tone = "plain"): Markup {
  const details = lines.map((line) => line && html`<p>${line}</p>`);
  return html`<div class="card"><h3>${label}</h3><strong class="${tone}">${value}</strong>${details}</div>`;
}
