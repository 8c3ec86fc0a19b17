import type { Command } from "commander";
import { formatJson } from "../core/json.js";
import { formatBytes } from "../core/units.js";
import { formatFigure } from "../report/figures.js";
import { table } from "../report/terminal.js";
import { watch } from "./watch.js";

export function addDoctor(program: Command): void {
  program
    .command("doctor")
    .description("list the devices that work here, and what the others need")
    .option("--json", "print JSON")
    .action(run);
}

async function run({ json }: { json?: boolean }): Promise<void> {
  const checkup = await watch((await import("../pipeline/doctor.js")).doctor);
  const { mtcli_version, node, platform, cores, memory_bytes, devices } = checkup;
  const rows = devices.map((own) => [
    own.device,
    own.works ? "works" : "no",
    own.works ? `${own.engine}, about ${formatFigure(own.gflops)} GFLOP/s` : own.reason,
  ]);
  const heading = `mtcli ${mtcli_version} on Node ${node}, ${platform}, ${cores} cores, ${formatBytes(memory_bytes)}`;
  process.stdout.write(json ? formatJson(checkup) : `${heading}\n\n${table(rows)}\n`);
}
