import { join } from "node:path";
import type { Backend } from "../backends/backend.js";
import type { Monitor } from "../core/monitor.js";
import { ActivationStore } from "../runtime/activations.js";
import type { Engine } from "../runtime/flow.js";
import type { Setup } from "./plan-context.js";
import type { RunFolder } from "./run-folder.js";

/** What every stage of a run has. */
export interface Run extends Engine, Setup {
  readonly folder: RunFolder;
}

export function runOf(setup: Setup, backend: Backend, folder: RunFolder, { signal, onProgress }: Monitor): Run {
  const spill = join(folder.scratch, "activations");
  const activations = new ActivationStore(setup.memoryBudget, spill, setup.activationBudget);
  return { signal, onProgress, ...setup, backend, activations, folder };
}
