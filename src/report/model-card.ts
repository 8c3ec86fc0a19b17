/** The README.md of a Hugging Face export. It holds no path and no time, so equal runs give equal cards. */
import { basename } from "node:path";
import { toYaml } from "../config/files.js";
import type { JsonObject } from "../core/json.js";
import { formatBytes, formatCount } from "../core/units.js";
import type { ModeRecord } from "../model/model.js";
import { formatFigure, percent } from "./figures.js";
import type { FidelityReport, RunReport, TextReport } from "./types.js";

type Facts = Pick<RunReport, "mtcli_version" | "model" | "teacher" | "result" | "data" | "exports" | "fidelity">;

/** More backticks than any run of them in `text`, so that it cannot end its own quoting. */
function fenceFor(text: string, least: number): string {
  return "`".repeat(Math.max(least, ...(text.match(/`+/g) ?? []).map(({ length }) => length + 1)));
}

function code(text: string): string {
  const [line, fence] = [text.replace(/\s/g, " "), fenceFor(text, 1)];
  return line.includes("`") ? `${fence} ${line} ${fence}` : fence + line + fence;
}

function describeText({ file, samples, tokens, held_out }: TextReport): string {
  const source = file ? `${held_out ? "a held-out part of " : ""}${code(basename(file))}` : "the original's own text";
  return `${samples} samples (${formatCount(tokens)} tokens) of ${source}`;
}

function recipe(history: readonly ModeRecord[], calibration: TextReport | null): string[] {
  if (history.length === 0) return ["The weights were only converted."];
  const sections = history.filter(({ config }) => Object.keys(config ?? {}).length > 0);
  const text = toYaml({
    modes: history.map(({ mode }) => mode),
    ...JSON.parse(JSON.stringify(Object.fromEntries(sections.map(({ mode, config }) => [mode, config])))),
  });
  const fence = fenceFor(text, 3);
  return [`${fence}yaml\n${text}${fence}`, ...(calibration ? [`Calibrated on ${describeText(calibration)}.`] : [])];
}

function fidelity(report: FidelityReport | undefined): string[] {
  if (!report) return ["Not checked. `mtcli fidelity --base ORIGINAL --candidate THIS_FOLDER` does it."];
  const { overall, prefill, bands, config } = report;
  const interval = overall.kl.ci95 ? ` (95%: ${overall.kl.ci95.map(formatFigure).join(" to ")})` : "";
  const perplexity = prefill && [prefill.perplexity.base, prefill.perplexity.candidate].map(formatFigure);
  const rows = [
    ["measure", "value"],
    ["---", "---"],
    ["KL from the original, nats a token", formatFigure(overall.kl.mean) + interval],
    ["Same most likely token", percent(1 - overall.mismatch.mean)],
    ...(perplexity ? [["Perplexity of the samples", perplexity.join(" → ")]] : []),
    ["Band", bands.verdict],
  ];
  return [
    rows.map((cells) => `| ${cells.join(" | ")} |`).join("\n"),
    `Teacher-forced, on ${describeText(config.data)}, each continued by the original for up to ` +
      `${config.max_new_tokens} tokens. This says how close the two are, and not how well either does a task.`,
  ];
}

export function modelCard(facts: Facts, format: string, history: readonly ModeRecord[]): string {
  const original = facts.teacher ?? facts.model;
  const hubName = /^hf:\/\/([\w.-]+\/[\w.-]+)/.exec(original.path)?.[1];
  const metadata: JsonObject = {
    ...(format === "hf" && { library_name: "transformers" }),
    pipeline_tag: "text-generation",
    ...(hubName && { base_model: hubName }),
    tags: ["mtcli"],
  };
  const { weight_bytes, layout } = facts.exports[format];
  const paragraphs = [
    `---\n${toYaml(metadata)}---`,
    `# ${code(hubName ?? basename(original.path))}, compressed`,
    `Made with mtcli ${facts.mtcli_version}: ${formatCount(facts.result.parameters)} parameters in ` +
      `${formatBytes(weight_bytes)}, from ${formatCount(original.parameters)} in ${formatBytes(original.weight_bytes)}. ` +
      "The original's licence and limits of use apply.",
    ...(layout === "block_configs" ? ["Its layers differ in shape, so load it with `trust_remote_code=True`."] : []),
    "## Recipe",
    ...recipe(history, facts.data.calibration),
    "## Fidelity",
    ...fidelity(facts.fidelity?.[format]),
  ];
  return `${paragraphs.join("\n\n")}\n`;
}
