import { join } from "node:path";
import type { Command } from "commander";
import { expandHome } from "../core/paths.js";
import type { CompressOptions } from "../pipeline/compress.js";
import { CSV_FILE, PAGE_FILE } from "../pipeline/outputs.js";
import { formatSweep } from "../report/sweep-table.js";
import { formatPlan } from "../report/terminal.js";
import type { SweepPoint, SweepReport } from "../report/types.js";
import { checkOverrides, EXIT } from "./options.js";
import { watch } from "./watch.js";

const EXAMPLE = `
Examples:
  mtcli sweep --config run.yaml 'sweep.grid.quantize.scheme=[w4a16,w8a16]'
  mtcli sweep --config run.yaml 'sweep.memory_compression_rates=[0.5,0.7,0.9]'

Run the same command again to resume it.`;

export function addSweep(program: Command): void {
  program
    .command("sweep")
    .description("compress once for each point of a grid or each memory budget, and compare the results")
    .argument("[key=value...]", "config keys, which override the file's")
    .option("--config <file>", "a YAML or JSON config with a sweep section", expandHome)
    .addHelpText("after", EXAMPLE)
    .action(run);
}

/** A sweep is meant to pass the limits at some points, so a budget or the gate fails it only at all of them. */
function failureOf(points: readonly SweepPoint[]): [status: number, message: string] | undefined {
  const any = (wanted: SweepPoint["status"]): boolean => points.some(({ status }) => status === wanted);
  if (any("failed")) return [EXIT.failed, "Some points failed. Mend what their warnings name, and run this again."];
  if (any("done")) return undefined;
  return any("gate_failed")
    ? [EXIT.gateFailed, "No point is within fidelity.max_kl. The outputs are kept. Compress less, or raise max_kl."]
    : [EXIT.badInput, "No point's budget can be met. Ask for the nearest budget that the warnings name, or more."];
}

async function run(overrides: string[], { config: configFile }: { config?: string }): Promise<void> {
  await checkOverrides(overrides);
  const { sweep } = await import("../pipeline/sweep.js");
  await showSweep((options) => sweep({}, { ...options, configFile, overrides }));
}

export async function showSweep(sweep: (options: CompressOptions) => Promise<SweepReport>): Promise<void> {
  const report = await watch(
    (monitor, print) => sweep({ ...monitor, onPlan: (plan) => print(formatPlan(plan)) }),
    "Stopped. Run the same command to resume.",
  );
  const paths = [PAGE_FILE, CSV_FILE].map((name) => join(report.output, name));
  process.stdout.write(formatSweep(report, paths));
  const failure = failureOf(report.points);
  if (!failure) return;
  process.stderr.write(`Error: ${failure[1]}\n`);
  process.exitCode = failure[0];
}
