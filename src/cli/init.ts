import type { Command } from "commander";
import { expandHome } from "../core/paths.js";
import { watch } from "./watch.js";

export function addInit(program: Command): void {
  program
    .command("init")
    .description("write a commented config to start from")
    .argument("<model>", "a Hugging Face folder, a .gguf file, an .onnx file, or hf://org/name")
    .option("--output <file>", "a new file", expandHome, "mtcli.yaml")
    .action(run);
}

async function run(model: string, { output }: { output: string }): Promise<void> {
  const { writeStartingConfig } = await import("../pipeline/init.js");
  await watch((monitor) => writeStartingConfig(model, output, monitor));
  process.stdout.write(`Wrote ${output}. Read it, and then run: mtcli compress --config ${output}\n`);
}
