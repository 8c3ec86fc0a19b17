import { mkdir } from "node:fs/promises";
import { dirname } from "node:path";
import type { Command } from "commander";
import { InputError, messageOf } from "../core/errors.js";
import { statIfThere, writeWhole } from "../core/files.js";
import { formatJson, readJsonObject } from "../core/json.js";
import type { Monitor, ProgressEvent } from "../core/monitor.js";
import type { FidelityOptions } from "../pipeline/fidelity.js";
import { gateOf } from "../pipeline/gate.js";
import { formatFidelity } from "../report/terminal.js";
import type { FidelityReport } from "../report/types.js";
import { deviceOption, EXIT, integerFrom, MODEL_HELP, numberFrom, numberList } from "./options.js";
import { watch } from "./watch.js";

export function addFidelity(program: Command): void {
  program
    .command("fidelity")
    .description("measure how closely a candidate follows a base model")
    .requiredOption("--base <model>", MODEL_HELP)
    .requiredOption("--candidate <model>", "likewise")
    .option(
      "--data <file>",
      "text, JSON Lines or Parquet; for .onnx files, images or arrays (default: text that the base model writes, or noise)",
    )
    .option("--output <file>", "also write the report, as JSON")
    .option("--num-prompts <n>", "how many windows of the text to score (default: 16)", integerFrom(1))
    .option("--seq-len <n>", "tokens in each (default: 512)", integerFrom(2))
    .option("--max-new-tokens <n>", "how far the base model continues each (default: 64)", integerFrom(0))
    .option("--mean <numbers>", "for images: what is taken from each channel's 0 to 1, as in 0.5,0.5,0.5", numberList)
    .option("--std <numbers>", "and what it is then divided by", numberList)
    .option("--max-kl <kl>", "exit with status 3 if the overall KL is higher", numberFrom(0))
    .option("--seed <n>", "for sampled text and the intervals (default: 0)", integerFrom(0))
    .addOption(deviceOption())
    .action(run);
}

/** Only an earlier report is written over. */
async function prepareOutput(path: string): Promise<void> {
  if (await statIfThere(path)) {
    const old = await readJsonObject(path).catch(() => undefined);
    if (!(old?.format_version && old.overall)) {
      throw new InputError(
        `${path} is there already, and is not a fidelity report of mtcli's. Choose another --output.`,
      );
    }
  }
  await mkdir(dirname(path), { recursive: true }).catch((error) => {
    throw new InputError(`Cannot write ${path} (${messageOf(error)}). Choose another --output.`);
  });
}

const FLAGS: Record<string, string> = {
  "data.evaluation": "--data",
  "data.evaluation_samples": "--num-prompts",
  "data.mean": "--mean",
  "data.std": "--std",
  "data.seq_len": "--seq-len",
};

/** The library names config keys in its remedies, and this command has flags in their place. */
function withFlags(message: string): string {
  return message.replace(/(?<=^| )data\.\w+/g, (key) => FLAGS[key] ?? key);
}

async function check(options: FidelityOptions, { signal, onProgress }: Monitor): Promise<FidelityReport> {
  const { checkFidelity } = await import("../pipeline/fidelity.js");
  const show = (event: ProgressEvent): void =>
    onProgress?.(event.type === "progress" ? event : { ...event, message: withFlags(event.message) });
  try {
    return await checkFidelity({ ...options, signal, onProgress: show });
  } catch (error) {
    if (error instanceof InputError) error.message = withFlags(error.message);
    throw error;
  }
}

async function run({
  output,
  maxKl,
  mean,
  std,
  ...options
}: FidelityOptions & { output?: string; maxKl?: number; mean?: number[]; std?: number[] }): Promise<void> {
  if (output) await prepareOutput(output);
  const report = await watch((monitor) => check({ ...options, examples: { mean, std } }, monitor));
  const gate = gateOf([report], maxKl);
  process.stdout.write(formatFidelity(report, gate));
  if (output) await writeWhole(output, formatJson(report));
  if (gate?.passed === false) process.exitCode = EXIT.gateFailed;
}
