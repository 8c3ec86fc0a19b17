import type { Command } from "commander";
import { InputError } from "../core/errors.js";
import { formatPlan } from "../report/terminal.js";
import { showCompression } from "./compress.js";
import { integerFrom } from "./options.js";
import { showSweep } from "./sweep.js";
import { watch } from "./watch.js";

/** For the scripts of mtcli launch, and so not in the help. */
export function addWork(program: Command): void {
  program
    .command("work", { hidden: true })
    .description("do one job of a compression that mtcli launch has split")
    .argument("<file>", "the launch's work.json")
    .option("--round <index>", "do what leads up to this round, and not the whole run", integerFrom(0))
    .option("--share <index>", "do this share of the round", integerFrom(0))
    .option("--shares <count>", "how many shares the round has", integerFrom(1), 1)
    .action(run);
}

async function run(file: string, flags: { round?: number; share?: number; shares: number }): Promise<void> {
  const { isSweep, roundsOf, runShare } = await import("../pipeline/rounds.js");
  const work = await (await import("../launch/work-file.js")).readWork(file);
  if (flags.round === undefined && flags.share === undefined) {
    const [{ compressChecked }, { runSweep }] = [
      await import("../pipeline/compress.js"),
      await import("../pipeline/sweep.js"),
    ];
    if (isSweep(work)) await showSweep((options) => runSweep(work, options));
    else await showCompression((options) => compressChecked(work, options));
    return;
  }
  const round = roundsOf(work)[flags.round ?? -1];
  if (!round || (flags.share ?? 0) >= flags.shares)
    throw new InputError(`${file} has no such round or share. Use the commands in mtcli launch's scripts.`);
  const share = { index: flags.share, count: flags.shares };
  await watch(
    (monitor, print) => runShare(work, round, share, { ...monitor, onPlan: (plan) => print(formatPlan(plan)) }),
    "Stopped. The finished work is saved.",
  );
}
