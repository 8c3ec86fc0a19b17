import { relative } from "node:path";
import { fileURLToPath } from "node:url";
import type { Command } from "commander";
import { runCompress } from "./compress.js";
import { printGeneration } from "./generate.js";

const PROMPT = "The government of the United States";

export function addDemo(program: Command): void {
  program
    .command("demo")
    .description("prune, distill, quantize and check a small model that comes with mtcli")
    .argument("[key=value...]", "config keys to change, such as prune.ffn_size=128")
    .action(run);
}

async function run(overrides: string[]): Promise<void> {
  const packaged = (name: string): string =>
    relative(".", fileURLToPath(new URL(`../../examples/demo/${name}`, import.meta.url)));
  const model = packaged("model");
  const report = await runCompress({ model, output: "out/demo" }, packaged("config.yaml"), overrides);
  const [result] = Object.values(report.exports);
  for (const [label, path] of Object.entries({ Before: report.model.path, After: result.path })) {
    process.stdout.write(`\n${label}: `);
    await printGeneration(path, { prompt: PROMPT, maxNewTokens: 60, temperature: 0.6 });
  }
}
