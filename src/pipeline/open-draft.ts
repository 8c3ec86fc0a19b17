import type { Backend } from "../backends/backend.js";
import { InputError, UnsupportedError } from "../core/errors.js";
import { statIfThere } from "../core/files.js";
import type { Monitor } from "../core/monitor.js";
import { expandHome } from "../core/paths.js";
import { Tokenizer } from "../data/tokenizer.js";
import { MOST_GUESSES } from "../formats/draft/config.js";
import { readDraft } from "../formats/draft/folder.js";
import { locate } from "../formats/locate.js";
import { ActivationStore } from "../runtime/activations.js";
import { type Draft, requireRewindable } from "../runtime/drafts/draft.js";
import { ngramDraft } from "../runtime/drafts/ngram.js";
import { requireTarget } from "../runtime/drafts/signature.js";
import { modelDraft } from "../runtime/drafts/smaller-model.js";
import { trainedDraft } from "../runtime/drafts/trained.js";
import { ModelRunner } from "../runtime/model-runner.js";
import { openRunner } from "../runtime/open-runner.js";
import type { Runner } from "../runtime/runner.js";
import type { SharedRunner } from "../runtime/shared-runner.js";

export interface DraftHost {
  target: Runner;
  backend: Backend;
  /** For the weights of a model that serves as the draft. */
  cacheBytes: number;
  /** A draft that computes on the backend takes turns with the target. */
  inTurn?: SharedRunner["inTurn"];
}

export interface OpenDraft extends Draft {
  close?(): Promise<void>;
}

function tappable(target: Runner): ModelRunner {
  if (target instanceof ModelRunner) return target;
  throw new UnsupportedError(
    "This draft reads hidden states, which an ONNX export does not give. Use the hf or gguf export as the model.",
  );
}

async function readFrom(
  path: string,
  { target, backend, cacheBytes }: DraftHost,
  monitor: Monitor,
): Promise<OpenDraft> {
  const tokenizer = await Tokenizer.load(target.origin.folder);
  const trained = (await statIfThere(path))?.isDirectory() ? await readDraft(path) : undefined;
  if (trained) {
    await requireTarget({ ...trained, path }, tappable(target), tokenizer, monitor);
    return trainedDraft(trained, tappable(target), backend);
  }
  const location = await locate(path, monitor);
  if (!tokenizer.sameVocabulary(await Tokenizer.load(location.folder))) {
    throw new InputError(`The draft ${path} has another vocabulary than the model. Use one with the same tokenizer.`);
  }
  const runner = await openRunner(location, { backend, activations: new ActivationStore() }, cacheBytes);
  if (runner instanceof ModelRunner) requireRewindable(runner.model);
  return { ...modelDraft(runner, target.vocabSize), close: () => runner.close() };
}

function takingTurns(draft: OpenDraft, inTurn: SharedRunner["inTurn"]): OpenDraft {
  return {
    ...draft,
    start() {
      const drafter = draft.start();
      return {
        accept: (tokens, states) => inTurn(async () => drafter.accept(tokens, states)),
        draft: (count) => inTurn(async () => drafter.draft(count)),
        rollBack: (length) => drafter.rollBack?.(length),
      };
    },
  };
}

function checkOwn(draft: Draft, target: Runner): Draft {
  if (typeof draft?.start !== "function") throw new InputError("A draft needs a start function. Give it one.");
  const { taps = [], guesses } = draft;
  const layers = taps.length > 0 ? tappable(target).model.blocks.length : 0;
  if (!taps.every((tap) => Number.isInteger(tap) && tap >= 0 && tap <= layers))
    throw new InputError(`The draft's taps are ${taps}. Give numbers of layers from 0 to ${layers}.`);
  return { taps, guesses, start: () => draft.start() };
}

/** `source` is "ngram", a draft's folder, a model with the same tokenizer, or a user's own. */
export async function openDraft(
  source: string | Draft,
  guesses: number | undefined,
  host: DraftHost,
  monitor: Monitor,
): Promise<OpenDraft> {
  const { target, inTurn } = host;
  const count = guesses ?? (typeof source === "string" ? undefined : source?.guesses);
  if (count !== undefined && !(Number.isInteger(count) && count >= 1 && count <= MOST_GUESSES))
    throw new InputError(`The draft is to guess ${count} tokens at a time. Give a number from 1 to ${MOST_GUESSES}.`);
  if (target instanceof ModelRunner) requireRewindable(target.model);
  if (typeof source !== "string") return { ...checkOwn(source, target), guesses: count };
  const draft = source === "ngram" ? ngramDraft : await readFrom(expandHome(source), host, monitor);
  return { ...(inTurn ? takingTurns(draft, inTurn) : draft), guesses: count ?? draft.guesses };
}
