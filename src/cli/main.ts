#!/usr/bin/env node
import { Command, CommanderError } from "commander";
import { InputError, MtcliError, messageOf, systemCode } from "../core/errors.js";
import { VERSION } from "../core/version.js";
import { GateError } from "../pipeline/gate.js";
import { tuneCollector } from "./collector.js";
import { addCompress } from "./compress.js";
import { addDemo } from "./demo.js";
import { addDoctor } from "./doctor.js";
import { addFidelity } from "./fidelity.js";
import { addGenerate } from "./generate.js";
import { addInit } from "./init.js";
import { addInspect } from "./inspect.js";
import { addJobs } from "./jobs.js";
import { addLaunch } from "./launch.js";
import { EXIT } from "./options.js";
import { addRelay } from "./relay.js";
import { addServe } from "./serve.js";
import { addSweep } from "./sweep.js";
import { Interrupted } from "./watch.js";
import { addWork } from "./work.js";

/** Prints the error, and returns the exit status for it. */
function fail(error: unknown): number {
  if (error instanceof CommanderError) return error.exitCode === 0 ? EXIT.done : EXIT.badInput;
  if (error instanceof Interrupted) {
    process.stderr.write(`${error.message}\n`);
    return error.status;
  }
  // Any other error is a fault of mtcli's, and whoever mends it needs the stack.
  const expected = error instanceof MtcliError || (error instanceof Error && "syscall" in error);
  process.stderr.write(`Error: ${expected || !(error instanceof Error) ? messageOf(error) : error.stack}\n`);
  if (error instanceof GateError) return EXIT.gateFailed;
  return error instanceof InputError ? EXIT.badInput : EXIT.failed;
}

tuneCollector();

// A reader such as `head` may leave early, which is no reason to fail.
for (const stream of [process.stdout, process.stderr]) {
  stream.on("error", (error) => {
    if (systemCode(error) !== "EPIPE") throw error;
  });
}

// Each command imports the library only when it runs, so that --help is quick.
const program = new Command("mtcli")
  .description("Compress a model, export it for stock runtimes, and measure how close it stays.")
  .version(VERSION)
  // The value of a mistyped option may be an API key.
  .configureOutput({ outputError: (text, write) => write(text.replace(/(unknown option '[^=']*)=.*'/, "$1'")) })
  .exitOverride();
for (const add of [addInit, addCompress, addSweep, addFidelity, addInspect, addGenerate, addServe, addDoctor, addDemo])
  add(program);
for (const add of [addLaunch, addJobs, addRelay, addWork]) add(program);

await program.parseAsync().catch((error: unknown) => {
  process.exitCode = fail(error);
});
