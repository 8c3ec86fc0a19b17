import type { Command } from "commander";
import { formatJson } from "../core/json.js";
import { formatInspection } from "../report/terminal.js";
import { MODEL_HELP } from "./options.js";
import { watch } from "./watch.js";

export function addInspect(program: Command): void {
  program
    .command("inspect")
    .description("show a model's shapes, size and modes")
    .argument("<model>", `a config.json, ${MODEL_HELP}`)
    .option("--json", "print JSON")
    .action(run);
}

async function run(model: string, { json }: { json?: boolean }): Promise<void> {
  const { inspect } = await import("../pipeline/inspect.js");
  const inspection = await watch((monitor) => inspect(model, monitor));
  process.stdout.write(json ? formatJson(inspection) : formatInspection(inspection));
}
