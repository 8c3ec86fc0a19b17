import { type Content, html, Markup } from "./markup.js";

const STYLE = `
:root { color-scheme: light dark; --page: #fff; --panel: #f4f5f7; --text: #1b1f24; --muted: #5b6470; --line: #d9dde3;
  --first: #2563c9; --second: #c2570c; --faint: #b4bcc8; --good: #17753a; --fair: #946200; --bad: #c22f2f; }
@media (prefers-color-scheme: dark) {
  :root { --page: #14171c; --panel: #1e232b; --text: #e6e9ee; --muted: #9ba5b3; --line: #333b47;
    --first: #6ea8ff; --second: #f5a05a; --faint: #566070; --good: #5fcf87; --fair: #e6bb52; --bad: #ff8078; }
}
* { box-sizing: border-box; }
body { margin: 0 auto; max-width: 1040px; padding: 28px clamp(14px, 3vw, 32px); background: var(--page);
  color: var(--text); font: 15px/1.45 system-ui, sans-serif; overflow-wrap: anywhere; }
h1 { margin: 0; font-size: 26px; line-height: 1.2; }
h2 { margin: 32px 0 12px; padding-top: 14px; border-top: 1px solid var(--line); font-size: 19px; }
h3, figcaption b { margin: 0; font-size: 14px; font-weight: 600; }
p { margin: 6px 0; }
a { color: var(--first); }
header p, footer, .note, .card p, .card h3, figcaption span, th, .was { color: var(--muted); }
footer, .note, .card p, figcaption span, .legend { font-size: 13px; }
footer { margin-top: 32px; }
.good { color: var(--good); } .fair { color: var(--fair); } .bad { color: var(--bad); }
.cards, .columns { display: grid; gap: 12px; grid-template-columns: repeat(auto-fit, minmax(min(225px, 100%), 1fr)); }
.cards { margin-top: 18px; }
.columns { gap: 20px 32px; margin: 12px 0; grid-template-columns: repeat(auto-fill, minmax(min(380px, 100%), 1fr)); }
.card { padding: 14px 16px; border-radius: 8px; background: var(--panel); }
.card strong { display: block; font-size: 25px; line-height: 1.3; }
.card p { margin: 2px 0; }
figure { margin: 0; }
figcaption span { display: block; }
figure > svg { display: block; width: 100%; max-width: 560px; height: auto; font: 13px system-ui, sans-serif; }
.legend { display: flex; flex-wrap: wrap; gap: 0 14px; margin: 4px 0; }
.legend i { display: inline-block; width: 10px; height: 10px; margin-right: 5px; border-radius: 2px; }
.scroll { overflow-x: auto; }
table { width: 100%; border-collapse: collapse; font-size: 13.5px; font-variant-numeric: tabular-nums; }
th, td { padding: 5px 14px 5px 0; border-bottom: 1px solid var(--line); text-align: left; overflow-wrap: normal; }
th { font-weight: 500; }
td b, .was { white-space: nowrap; }
@media (max-width: 520px) { th, td { padding-right: 6px; font-size: 12px; } }
.excerpt { margin: 12px 0; padding: 10px 14px; border-radius: 8px; background: var(--panel); }
.excerpt > p, .token { font: 13px/1.6 ui-monospace, monospace; white-space: pre-wrap; }
.excerpt > p { color: var(--muted); }
.tokens { display: flex; flex-wrap: wrap; gap: 10px 3px; }
.token { display: grid; max-width: 100%; border-radius: 3px; background: var(--page); }
.token > * { padding: 0 4px; unicode-bidi: isolate; }
.token b { border-radius: 3px; background: color-mix(in srgb, var(--bad) var(--heat), var(--page)); }
.token span { color: var(--muted); }
.token.differs span { color: var(--first); font-weight: 600; }
.token.differs span + span { color: var(--second); }
`;

/** The policy keeps the page from running or fetching anything, whatever text ends up in it. */
export function page(title: string, subtitle: string, version: string, content: Content): string {
  return html`<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; img-src data:">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>${title} · mtcli</title><style>${new Markup(STYLE)}</style></head>
<body><header><h1>${title}</h1><p>${subtitle}</p></header>
<main>${content}</main>
<footer>Made by mtcli ${version}. The figures are in report.json, beside this file.</footer></body></html>
`.source;
}
