import { type Command, Option } from "commander";
import { InputError } from "../core/errors.js";
import { writeWhole } from "../core/files.js";
import { formatJson } from "../core/json.js";
import type { Monitor, ProgressEvent } from "../core/monitor.js";
import { expandHome } from "../core/paths.js";
import { parseSeconds } from "../core/quantities.js";
import type { FidelityOptions } from "../pipeline/fidelity.js";
import { gateOf } from "../pipeline/gate.js";
import type { TopKOptions } from "../pipeline/top-k-fidelity.js";
import { formatFidelity } from "../report/terminal.js";
import type { FidelityReport } from "../report/types.js";
import { apiKeyOption, deviceOption, EXIT, integerFrom, MODEL_HELP, numberFrom, numberList } from "./options.js";
import { watch } from "./watch.js";

type Flags = Partial<FidelityOptions> & TopKOptions & { maxKl?: number; mean?: number[]; std?: number[] };

/** Any of these asks for the check over top-k lists, in place of the one over the full vocabulary. */
const TOP_K_FLAGS = [
  "mode",
  "baseUrl",
  "baseModel",
  "quantUrl",
  "quantModel",
  "dataset",
  "topK",
  "maxPromptChars",
  "byText",
  "outputCollect",
  "teacherJsonl",
  "baseJsonl",
  "quantJsonl",
] as const;

export function addFidelity(program: Command): void {
  program
    .command("fidelity")
    .description("measure how closely a candidate follows a base model")
    .option("--base <model>", MODEL_HELP)
    .option("--candidate <model>", "likewise")
    .option(
      "--data <file>",
      "text, JSON, CSV or Parquet; for .onnx files, images or arrays (default: text that the base model writes, or noise)",
      expandHome,
    )
    .option("--output <file>", "write the report, as JSON (default over top-k lists: fidelity_report.json)", expandHome)
    .option(
      "--num-prompts <n>",
      "how many windows of the text to score (default: 16; over top-k lists, 128)",
      integerFrom(1),
    )
    .option("--seq-len <n>", "tokens in each (default: 512)", integerFrom(2))
    .option(
      "--max-new-tokens <n>",
      "how far the base model continues each (default: 64; over top-k lists, 128)",
      integerFrom(0),
    )
    .option("--mean <numbers>", "for images: what is taken from each channel's 0 to 1, as in 0.5,0.5,0.5", numberList)
    .option("--std <numbers>", "and what it is then divided by", numberList)
    .option("--max-kl <kl>", "exit with status 3 if the overall KL is higher", numberFrom(0))
    .option("--seed <n>", "for sampled text and the intervals (default: 0)", integerFrom(0))
    .addOption(deviceOption())
    .optionsGroup("Over top-k lists, with a server on either side:")
    .option("--base-url <url>", "an OpenAI-compatible server, in place of --base")
    .option("--base-model <name>", "(default: the only one that it lists)")
    .option("--quant-url <url>", "a server, in place of --candidate")
    .option("--quant-model <name>", "likewise")
    .addOption(
      new Option("--mode <mode>", "(default: full)").choices(["full", "collect-base", "collect-quant", "compare"]),
    )
    .addOption(
      new Option("--dataset <file>", "text, JSON, CSV or Parquet (default: built-in prompts)")
        .conflicts("data")
        .argParser(expandHome),
    )
    .option("--top-k <k>", "tokens in each list (default: 16)", integerFrom(1, 10_000))
    .option("--max-prompt-chars <n>", "(default: 2000)", integerFrom(1))
    .option("--by-text", "name tokens by their text, even where ids are to be had")
    .option("--output-collect <file>", "what collect-base and collect-quant write, as JSON Lines", expandHome)
    .option("--teacher-jsonl <file>", "for collect-quant: what collect-base wrote", expandHome)
    .option("--base-jsonl <file>", "for compare: what collect-base wrote", expandHome)
    .option("--quant-jsonl <file>", "for compare: what collect-quant wrote", expandHome)
    .option("--concurrency <n>", "prompts under way at once (default: 8)", integerFrom(1))
    .option("--timeout <seconds>", "for each request (default: 300)", numberFrom(0.001, 1e6, parseSeconds))
    .option("--retries <n>", "for each request (default: 4)", integerFrom(0))
    .addOption(apiKeyOption("sent to both servers"))
    .action(run);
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

async function run(flags: Flags, command: Command): Promise<void> {
  const given = (names: readonly (keyof Flags)[]): string | undefined =>
    command.options.find((option) => names.some((name) => name === option.attributeName() && flags[name] !== undefined))
      ?.long;
  const topK = given(TOP_K_FLAGS);
  if (!topK) return runInFull(flags);
  const other = given(["seqLen", "mean", "std"]);
  if (other)
    throw new InputError(`${other} is for two models on this machine, and does not go with ${topK}. Leave one out.`);
  const { runTopK } = await import("./fidelity-top-k.js");
  await runTopK({ ...flags, dataset: flags.dataset ?? flags.data });
}

async function runInFull({ output, maxKl, mean, std, base, candidate, ...options }: Flags): Promise<void> {
  if (base === undefined || candidate === undefined) {
    throw new InputError(
      "Give --base and --candidate for two models on this machine, or --base-url and --quant-url for servers.",
    );
  }
  if (output) await (await import("../pipeline/fidelity-outputs.js")).prepareReportFile(output);
  const report = await watch((monitor) => check({ ...options, base, candidate, examples: { mean, std } }, monitor));
  const gate = gateOf([report], maxKl);
  process.stdout.write(formatFidelity(report, gate));
  if (output) await writeWhole(output, formatJson(report));
  if (gate?.passed === false) process.exitCode = EXIT.gateFailed;
}
