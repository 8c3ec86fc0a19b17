/**
 * Whether a model is the one that a draft was made for. That goes by what the model computes and not by its bytes, so
 * that every export of one model counts as that model.
 */
import { createHash } from "node:crypto";
import { InputError } from "../../core/errors.js";
import { type Monitor, warn } from "../../core/monitor.js";
import type { Tokenizer } from "../../data/tokenizer.js";
import type { TargetSignature } from "../../formats/draft/folder.js";
import type { DraftSpec } from "../../model/drafts/spec.js";
import type { ModelRunner } from "../model-runner.js";

const PROBE = "One day, a small dog found a red ball in the garden and took it home to show the children.";
const [PROBE_TOKENS, PROBE_CHANNELS] = [16, 128];

/** Correlations of the probe's states. Unrelated models have about 0. */
const [SAME, RELATED] = [0.999, 0.9];

/** Of the first `size` tokens, as a GGUF file adds some for the rows of padding. */
function vocabularyHash(tokenizer: Tokenizer, size: number): string {
  const hash = createHash("sha256");
  for (let id = 0; id < size; id++) hash.update(tokenizer.bytesOf(id)).update(` ${id}`);
  return hash.digest("hex");
}

/**
 * Some channels of the deepest tap, each standardized over the tokens, so that the few huge ones count no more than the
 * others. The first token is left out for the same reason.
 */
async function probeStates(runner: ModelRunner, tokens: readonly number[], { taps }: DraftSpec): Promise<number[]> {
  const { shape, data } = (await runner.decode(1).trace(tokens, 0, [Math.max(...taps)])).states;
  const count = Math.min(PROBE_CHANNELS, shape[1]);
  return Array.from({ length: count }, (_, i) => Math.floor((i * shape[1]) / count)).flatMap((channel) => {
    const values = tokens.slice(1).map((_, row) => data[(row + 1) * shape[1] + channel]);
    const mean = values.reduce((sum, value) => sum + value, 0) / values.length;
    const size = Math.hypot(...values.map((value) => value - mean)) || 1;
    return values.map((value) => (value - mean) / size);
  });
}

export async function signatureOf(
  runner: ModelRunner,
  tokenizer: Tokenizer,
  spec: DraftSpec,
): Promise<TargetSignature> {
  const size = Math.min(tokenizer.size, runner.vocabSize);
  const tokens = tokenizer.encode(PROBE).slice(0, PROBE_TOKENS);
  const states = (await probeStates(runner, tokens, spec)).map((value) => Number(value.toFixed(4)));
  return { vocabulary: { size, hash: vocabularyHash(tokenizer, size) }, probe: { tokens, states } };
}

/** Refuses a draft that was made for another model or vocabulary. `path` is the draft's. */
export async function requireTarget(
  { spec, signature, path }: { spec: DraftSpec; signature?: TargetSignature; path: string },
  runner: ModelRunner,
  tokenizer: Tokenizer,
  monitor: Monitor,
): Promise<void> {
  const { origin, blocks, head } = runner.model;
  const name = origin.file ?? origin.folder;
  const refuse = (what: string, evidence: string): never => {
    throw new InputError(
      `The draft ${path} was made for another ${what}: ${evidence}. Give the model that it was made for, or train a ` +
        "draft for this one with 'modes=[speculative]'.",
    );
  };
  if (spec.vocabSize !== runner.vocabSize)
    refuse("vocabulary", `it has ${spec.vocabSize} tokens, and ${name} has ${runner.vocabSize}`);
  if (spec.hiddenSize !== head.spec.hiddenSize)
    refuse("model", `its hidden size is ${spec.hiddenSize}, and that of ${name} is ${head.spec.hiddenSize}`);
  if (Math.max(...spec.taps) > blocks.length)
    refuse("model", `it reads the stream after ${Math.max(...spec.taps)} layers, and ${name} has ${blocks.length}`);
  if (!signature) {
    warn(monitor, `${path} does not record its target, so only its sizes are checked against ${name}.`);
    return;
  }
  const { vocabulary, probe } = signature;
  const known = vocabulary.size <= runner.vocabSize && probe.tokens.every((id) => id < runner.vocabSize);
  if (!known || vocabulary.hash !== vocabularyHash(tokenizer, vocabulary.size))
    refuse("vocabulary", `the ids of ${name} stand for other tokens`);
  const states = await probeStates(runner, probe.tokens, spec);
  const product = states.reduce((sum, value, i) => sum + value * probe.states[i], 0);
  const correlation = product / (Math.hypot(...states) * Math.hypot(...probe.states));
  const evidence = `the hidden states of ${name} have a correlation of ${correlation.toFixed(3)} with its target's`;
  if (!(correlation >= RELATED)) refuse("model", evidence);
  if (correlation < SAME) warn(monitor, `The draft ${path} may guess less well here: ${evidence}.`);
}
