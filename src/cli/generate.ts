import type { Command } from "commander";
import type { LoadOptions } from "../pipeline/load.js";
import type { GenerateOptions } from "../runtime/steps.js";
import {
  adapterOption,
  deviceOption,
  draftOption,
  draftTokensOption,
  integerFrom,
  MODEL_HELP,
  numberFrom,
} from "./options.js";
import { watch } from "./watch.js";

export function addGenerate(program: Command): void {
  program
    .command("generate")
    .description("continue a prompt, greedily unless a temperature or a filter is given")
    .argument("<model>", MODEL_HELP)
    .requiredOption("--prompt <text>", "the text to continue")
    .option("--chat", "send the prompt as a user's turn, and print only the answer")
    .option("--max-new-tokens <n>", "(default: 128)", integerFrom(0))
    .option("--temperature <t>", "(default: 0, or 1 with a filter)", numberFrom(0))
    .option("--top-k <k>", "draw from the k likeliest tokens", integerFrom(1))
    .option("--top-p <p>", "draw from the fewest tokens whose probabilities reach p", numberFrom(0, 1))
    .option("--min-p <p>", "draw from the tokens with at least p times the highest probability", numberFrom(0, 1))
    .option("--seed <n>", "(default: 0)", integerFrom(0))
    .addOption(draftOption())
    .addOption(draftTokensOption())
    .addOption(adapterOption())
    .addOption(deviceOption())
    .action(printGeneration);
}

export async function printGeneration(
  path: string,
  options: GenerateOptions & LoadOptions & { prompt: string; chat?: boolean },
): Promise<void> {
  const { load } = await import("../pipeline/load.js");
  const { prompt, chat, device, adapter, draft, draftTokens } = options;
  await watch(async (monitor) => {
    const model = await load(path, { ...monitor, device, adapter, draft, draftTokens });
    try {
      // Held back until the first token, so that a prompt that is refused is not printed.
      let pending = chat ? "" : prompt;
      const input = chat ? [{ role: "user", content: prompt }] : prompt;
      for await (const { text } of model.generate(input, { ...options, signal: monitor.signal })) {
        process.stdout.write(pending + text);
        pending = "";
      }
      process.stdout.write(`${pending}\n`);
    } finally {
      await model.close();
    }
  });
}
