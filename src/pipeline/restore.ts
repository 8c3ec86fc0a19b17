import { openBackend } from "../backends/device.js";
import { InputError, UnsupportedError } from "../core/errors.js";
import type { Monitor } from "../core/monitor.js";
import { readCheckpoint } from "../formats/checkpoint.js";
import { arrange } from "../formats/layout.js";
import { networkFile } from "../formats/locate.js";
import { readNetwork } from "../formats/onnx/import/network.js";
import type { LanguageModel } from "../model/language-model.js";
import { type Model, type ModeRecord, weightsOf, withWeights } from "../model/model.js";
import type { Network } from "../model/network.js";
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

function replayModes<M extends Model>(start: M, history: readonly ModeRecord[]): M {
  const rest = history.slice(start.history.length);
  return rest.reduce(
    (model, { mode, config, state }) => (modeNamed(mode).restore?.(model, config, state) as M) ?? model,
    start,
  );
}

/** The structure that the later modes of `history` give `start`. Undefined unless they lead on from its own. */
export function replayStructure(start: Network, history: readonly ModeRecord[]): Network | undefined {
  try {
    return start.history.every(({ mode }, index) => history[index]?.mode === mode)
      ? replayModes(start, history)
      : undefined;
  } catch (error) {
    if (error instanceof InputError) return undefined;
    throw error;
  }
}

async function restoreNetwork(original: string, saved: string): Promise<Network | string> {
  const backend = await openBackend();
  try {
    const [start, target] = [await readNetwork(original, backend), await readNetwork(saved, backend)];
    if (target.history.some(({ mode }) => mode === "quantize"))
      throw new UnsupportedError(
        `${saved} is quantized, and of ONNX models only those in floats can be restored. Load it with ONNX Runtime.`,
      );
    const model = replayStructure(start, target.history);
    if (!model) return "their modes differ";
    return (
      firstMismatch(weightsOf(model), weightsOf(target)) ?? {
        ...withWeights(model, weightsOf(target)),
        history: target.history,
      }
    );
  } finally {
    await backend.close();
  }
}

/** `target`'s weights in the structure that its modes give `start`; or else why those do not fit together. */
export function replay(start: LanguageModel, target: LanguageModel): LanguageModel | string {
  if (start.history.some(({ mode }, index) => target.history[index]?.mode !== mode)) return "their modes differ";
  const model = replayModes(start, target.history);
  const weights = weightsOf(target);
  const mismatch = firstMismatch(weightsOf(model), weights);
  if (!mismatch) return { ...withWeights(model, weights), history: target.history };
  // An export that was padded with zeros has shapes of its own, but the same layers and residual channels.
  return isPaddingOf(model, weights) ? { ...target, lineage: model.lineage } : mismatch;
}

function isPaddingOf(model: LanguageModel, saved: ReadonlyMap<string, Weight>): boolean {
  try {
    return !firstMismatch(weightsOf(arrange(model, { stockArchitecture: true }).model), saved);
  } catch (error) {
    if (error instanceof InputError) return false;
    throw error;
  }
}

/**
 * Replays on `original` the modes that `saved` (an hf export, or that of an imported model) records, with no data and
 * no search, and then gives the result the saved weights. It fails if the modes do not lead from the one structure to
 * the other.
 */
export async function restore(original: string, saved: string, monitor: Monitor = {}): Promise<Model> {
  const [from, to] = [original, saved].map(networkFile);
  const restored =
    from && to
      ? await restoreNetwork(from, to)
      : replay(await readCheckpoint(original, monitor), await readCheckpoint(saved, monitor));
  if (typeof restored !== "string") return restored;
  throw new InputError(`${saved} was not made from ${original}: ${restored}. Give the model that it was made from.`);
}
