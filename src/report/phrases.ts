/** The sentences and rows that the terminal and report.html have in common. */
import type { Acceptance } from "../fidelity/acceptance.js";
import { formatFigure, percent } from "./figures.js";
import type { DraftReport, FidelityReport, ModelSummary, TextReport } from "./types.js";

export function describeText({ file, samples, tokens, held_out }: TextReport): string {
  if (tokens === 0)
    return `${samples.toLocaleString("en")} example${samples === 1 ? "" : "s"} ${held_out ? "held out from" : "of"} ${file ?? "random noise"}`;
  const source = file === undefined ? "written by the model" : `${held_out ? "held out from" : "of"} ${file}`;
  return `${tokens.toLocaleString("en")} tokens in ${samples} sample${samples === 1 ? "" : "s"} ${source}`;
}

export const describeDepth = ({ family, layers }: ModelSummary): string =>
  `${layers} ${family === "onnx" ? "blocks" : "layers"}`;

/** Whether the report's KL and top-1 figures mean anything. */
export const hasClasses = ({ outputs }: FidelityReport): boolean =>
  outputs?.some(({ kind }) => kind === "classes") ?? true;

/** How close an imported model is, as pairs of a name and a figure. */
export function agreementRows(report: FidelityReport): [string, string][] {
  const { overall, accuracy, outputs = [] } = report;
  return [
    ...(accuracy ? [["Accuracy", `${percent(accuracy.base)} → ${percent(accuracy.candidate)}`]] : []),
    ...(hasClasses(report)
      ? [
          ["Same top class", percent(1 - overall.mismatch.mean)],
          ["KL", formatFigure(overall.kl.mean)],
        ]
      : []),
    ...outputs.map(({ name, relative_error, other_shape }) => [
      `Error in ${name}`,
      other_shape === 1
        ? "its shape differs in every batch"
        : `${formatFigure(100 * relative_error)}%${other_shape ? `; its shape differs in ${percent(other_shape, 0)} of batches` : ""}`,
    ]),
  ] as [string, string][];
}

/** With the headings first. */
export function draftRows(draft: DraftReport): string[][] {
  const alone = draft.tokens_per_second_without;
  const row = (name: string, own: Acceptance): string[] => [
    name,
    own.acceptance_length.toFixed(2),
    `${formatFigure(own.tokens_per_second)} (${(own.tokens_per_second / alone).toFixed(2)}×)`,
    own.acceptance_by_position.map((share) => percent(share, 0)).join(" "),
  ];
  return [
    ["draft", "acceptance length", "tokens/s", "accepted, by position"],
    row(draft.method, draft),
    row("n-gram", draft.ngram),
    ["none", "1.00", formatFigure(alone), ""],
  ];
}

export function draftSummary({ prompts, tokens, identical_outputs: identical, path }: DraftReport): string {
  return (
    `Greedy, ${tokens.toLocaleString("en")} new tokens after ${describeText(prompts)}.\n` +
    `${identical} of ${prompts.samples} outputs are the model's own. The draft is in ${path}.`
  );
}

export function draftGateLine({ gate, acceptance_length: length }: DraftReport): string | undefined {
  if (!gate) return undefined;
  const outcome = gate.passed ? "passed" : "failed";
  return `Gate ${outcome}: acceptance length ${length.toFixed(3)} against min_acceptance ${gate.min_acceptance}.`;
}
