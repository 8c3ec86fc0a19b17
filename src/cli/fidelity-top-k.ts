import { InputError } from "../core/errors.js";
import { gateOf } from "../pipeline/gate.js";
import { checkTopK, type TopKOptions } from "../pipeline/top-k-fidelity.js";
import { gateLine, topKLines } from "../report/terminal.js";
import { checkApiKey, EXIT } from "./options.js";
import { watch } from "./watch.js";

const SHOWN_REASONS = 3;

function promptLines(used: number, skipped: number, reasons: readonly string[]): string[] {
  return [
    `Prompts: ${used} used, ${skipped} skipped.`,
    ...reasons.slice(0, SHOWN_REASONS).map((reason) => `  ${reason}`),
  ];
}

export async function runTopK({ maxKl, ...options }: TopKOptions & { maxKl?: number }): Promise<void> {
  checkApiKey(options.apiKey || undefined);
  if (maxKl !== undefined && options.mode?.startsWith("collect")) {
    throw new InputError(`--mode ${options.mode} compares nothing. Give --max-kl to --mode compare.`);
  }
  const result = await watch(
    (monitor) => checkTopK({ ...options, ...monitor }),
    "Stopped. Run the same command to go on.",
  );
  const print = (...lines: string[]): void => void process.stdout.write(`${lines.join("\n")}\n`);
  const wrote = `Wrote ${result.path}.`;
  if (!("report" in result)) return print(...promptLines(result.scored, result.skipped.length, result.skipped), wrote);
  const { report } = result;
  const prompts = promptLines(report.config.n_prompts_used, report.skipped_count, report.skipped_examples);
  const gate = gateOf([report], maxKl);
  print(...topKLines(report), ...prompts, wrote, ...(gate ? [gateLine(gate)] : []));
  if (gate?.passed === false) process.exitCode = EXIT.gateFailed;
}
