import { dirname, join } from "node:path";
import type { Command } from "commander";
import { expandHome } from "../core/paths.js";
import type { CompressConfig, CompressOptions } from "../pipeline/compress.js";
import { GateError } from "../pipeline/gate.js";
import { PAGE_FILE, REPORT_FILE } from "../pipeline/outputs.js";
import { formatPlan, formatRun } from "../report/terminal.js";
import type { RunReport } from "../report/types.js";
import { checkOverrides } from "./options.js";
import { watch } from "./watch.js";

const EXAMPLE = `
Example:
  mtcli compress model=./SmolLM2-135M output=out 'modes=[quantize]' quantize.scheme=w4a16 \\
    data.calibration=train.txt 'export=[hf,onnx]'

Run the same command again to resume it.`;

export function addCompress(program: Command): void {
  program
    .command("compress")
    .description("apply modes to a model, export it, and check the exports against the original")
    .argument("[key=value...]", "config keys, which override the file's")
    .option("--config <file>", "a YAML or JSON config", expandHome)
    .addHelpText("after", EXAMPLE)
    .showHelpAfterError("Settings are written key=value, as in model=./SmolLM2-135M output=out.")
    .action(run);
}

async function run(overrides: string[], { config: configFile }: { config?: string }): Promise<void> {
  await runCompress({}, configFile, overrides);
}

export async function runCompress(
  config: CompressConfig,
  configFile: string | undefined,
  overrides: string[],
): Promise<RunReport> {
  await checkOverrides(overrides);
  const { compress } = await import("../pipeline/compress.js");
  return showCompression((options) => compress(config, { ...options, configFile, overrides }));
}

/** Compresses with the plan and the progress on stderr, and the result on stdout. */
export async function showCompression(compress: (options: CompressOptions) => Promise<RunReport>): Promise<RunReport> {
  const show = (report: RunReport): void => {
    const output = dirname(Object.values(report.exports)[0].path);
    process.stdout.write(
      formatRun(
        report,
        [PAGE_FILE, REPORT_FILE].map((name) => join(output, name)),
      ),
    );
  };
  try {
    const report = await watch(
      (monitor, print) => compress({ ...monitor, onPlan: (plan) => print(formatPlan(plan)) }),
      "Stopped. Run the same command to resume.",
    );
    show(report);
    return report;
  } catch (error) {
    if (error instanceof GateError) show(error.report);
    throw error;
  }
}
