import { InputError } from "../core/errors.js";
import type { Monitor } from "../core/monitor.js";
import { readHfModel } from "../formats/hf/read.js";
import { arrange } from "../formats/layout.js";
import { locateCheckpoint } from "../formats/locate.js";
import { type Model, weightsOf, withWeights } from "../model/model.js";
import { describeEncoding, type Weight } from "../model/weight.js";
import { modeNamed } from "../modes/registry.js";

function describe(weight: Weight | undefined): string {
  if (!weight) return "absent";
  return `[${weight.shape}]${weight.encoding.kind === "float" ? "" : ` ${describeEncoding(weight.encoding)}`}`;
}

function firstMismatch(replayed: ReadonlyMap<string, Weight>, saved: ReadonlyMap<string, Weight>): string | undefined {
  for (const name of new Set([...replayed.keys(), ...saved.keys()])) {
    const [expected, found] = [describe(replayed.get(name)), describe(saved.get(name))];
    if (expected !== found) return `after its modes ${name} is ${expected}, but it was saved as ${found}`;
  }
  return undefined;
}

/** `target`'s weights in the structure that its modes give `start`; or else why those do not fit together. */
export function replay(start: Model, target: Model): Model | string {
  if (start.history.some(({ mode }, index) => target.history[index]?.mode !== mode)) return "their modes differ";
  let model = start;
  for (const { mode, config, state } of target.history.slice(start.history.length)) {
    model = modeNamed(mode).restore?.(model, config, state) ?? model;
  }
  const weights = weightsOf(target);
  const mismatch = firstMismatch(weightsOf(model), weights);
  if (!mismatch) return { ...withWeights(model, weights), history: target.history };
  // An export that was padded with zeros has shapes of its own, but the same layers and residual channels.
  return isPaddingOf(model, weights) ? { ...target, lineage: model.lineage } : mismatch;
}

function isPaddingOf(model: Model, saved: ReadonlyMap<string, Weight>): boolean {
  try {
    return !firstMismatch(weightsOf(arrange(model, { stockArchitecture: true }).model), saved);
  } catch (error) {
    if (error instanceof InputError) return false;
    throw error;
  }
}

/**
 * Replays on `original` the modes that `saved` (an hf export) records, with no data and no search, and then gives the
 * result the saved weights. It fails if the modes do not lead from the one structure to the other.
 */
export async function restore(original: string, saved: string, monitor: Monitor = {}): Promise<Model> {
  const start = await readHfModel(await locateCheckpoint(original, monitor));
  const restored = replay(start, await readHfModel(await locateCheckpoint(saved, monitor)));
  if (typeof restored !== "string") return restored;
  throw new InputError(`${saved} was not made from ${original}: ${restored}. Give the model that it was made from.`);
}
