import type { Engine } from "../runtime/flow.js";
import type { Setup } from "./plan-context.js";
import type { RunFolder } from "./run-folder.js";

/** What every stage of a run has. */
export interface Run extends Engine, Setup {
  readonly folder: RunFolder;
}
