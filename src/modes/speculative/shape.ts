/** The draft that suits a model, its settings and its data. */
import { ConfigError, UnsupportedError } from "../../core/errors.js";
import type { MaskedSample } from "../../data/conversation.js";
import type { DraftSpec } from "../../model/drafts/spec.js";
import { ConfigReader } from "../../model/families/config-reader.js";
import { ropeTheta } from "../../model/families/rope.js";
import { type LanguageModel, partOf } from "../../model/language-model.js";
import type { SpeculativeConfig } from "./config.js";

const OWN_KEYS = {
  eagle3: ["steps", "draft_vocab_size"],
  dflash: ["block_size", "layers", "mask_token_id"],
} as const;

const USUAL_VOCABULARY = 32_000;
const VOCABULARY_STEP = 512;
const SHALLOWEST = 8;

const roundHalfToEven = (value: number): number => (value % 1 === 0.5 ? 2 * Math.round(value / 2) : Math.round(value));

/** The reference taps. In a shallow model, where those collide or miss most of it: the last that every runtime can read. */
export function defaultTaps(method: DraftSpec["kind"], count: number, layers: number): number[] {
  const spread = (i: number): number =>
    1 + (count === 1 ? layers >> 1 : roundHalfToEven(1 + (i * (layers - 4)) / (count - 1)));
  const usual = method === "eagle3" ? [2, layers >> 1, layers - 3] : Array.from({ length: count }, (_, i) => spread(i));
  if (layers >= SHALLOWEST && usual.every((tap, i) => tap > (usual[i - 1] ?? 0) && tap < layers)) return usual;
  const last = layers > count ? layers - 1 : layers;
  return Array.from({ length: count }, (_, i) => last - count + 1 + i);
}

function tapsOf({ method, taps }: SpeculativeConfig, count: number, layers: number): number[] {
  const first = method === "eagle3" ? 0 : 1;
  if (layers + 1 - first < count) {
    const remedy = method === "eagle3" ? "Use speculative.method=dflash." : "Lower speculative.layers.";
    throw new ConfigError(
      `This ${method} draft reads ${count} taps, too many for a model of ${layers} layers. ${remedy}`,
    );
  }
  if (!taps) return defaultTaps(method, count, layers);
  if (taps.length === count && taps.every((tap, i) => tap >= (i > 0 ? taps[i - 1] + 1 : first) && tap <= layers))
    return taps;
  throw new ConfigError(`speculative.taps is [${taps}]. Give ${count} rising numbers from ${first} to ${layers}.`);
}

function largestDivisor(of: number, most: number): number {
  let divisor = most;
  while (of % divisor !== 0) divisor--;
  return divisor;
}

/** From shapes alone: it has the largest vocabulary that the data could lead to, and no real mask token. */
export function outlineDraft(model: LanguageModel, config: SpeculativeConfig): DraftSpec {
  const { method, mask_token_id: maskId = 0 } = config;
  const other = method === "eagle3" ? "dflash" : "eagle3";
  const foreign = OWN_KEYS[other].find((key) => config[key] !== undefined);
  if (foreign)
    throw new ConfigError(`speculative.${foreign} is for ${other}. Leave it out, or change speculative.method.`);

  const { blocks, head, origin } = model;
  const { hiddenSize, vocabSize, normEpsilon } = head.spec;
  const [attention] = blocks
    .flatMap((block) => partOf(block, "attention")?.spec ?? [])
    .sort((a, b) => b.heads - a.heads);
  if (!attention) throw new UnsupportedError("The model has no attention to size a draft's by. Keep at least one.");
  // transformers wants a Llama's heads to divide its hidden size.
  const heads = largestDivisor(hiddenSize, attention.heads);
  const widths = blocks.flatMap((block) => partOf(block, "ffn")?.spec.width ?? []);
  const common = {
    hiddenSize,
    heads,
    kvHeads: largestDivisor(heads, Math.min(heads, attention.kvHeads)),
    headDim: attention.headDim,
    ffnSize: config.ffn_size ?? (widths.length > 0 ? Math.max(...widths) : 4 * hiddenSize),
    normEpsilon,
    ropeTheta: ropeTheta(new ConfigReader(origin.config, "The model's config")),
    vocabSize,
  };
  if (method === "dflash") {
    if (maskId >= vocabSize)
      throw new ConfigError(`speculative.mask_token_id is ${maskId}. Give an id below ${vocabSize}.`);
    const layers = config.layers ?? config.taps?.length ?? Math.min(5, Math.ceil(blocks.length / 3));
    const [taps, guesses] = [tapsOf(config, layers, blocks.length), (config.block_size ?? 8) - 1];
    return { kind: method, ...common, taps, guesses, layers, maskId };
  }
  const rows = config.draft_vocab_size ?? USUAL_VOCABULARY;
  const vocabulary = rows < vocabSize ? [...new Array(rows).keys()] : undefined;
  return { kind: method, ...common, taps: tapsOf(config, 3, blocks.length), guesses: config.steps ?? 3, vocabulary };
}

/** The most frequent of the tokens that the model is to write, and then the lowest ids, in rising order. */
export function draftVocabulary(
  samples: readonly MaskedSample[],
  vocabSize: number,
  size?: number,
): number[] | undefined {
  const counts = new Uint32Array(vocabSize);
  for (const { ids, mask } of samples) for (const [place, id] of ids.entries()) counts[id] += mask[place];
  const seen = counts.reduce((sum, count) => sum + Math.sign(count), 0);
  const rows = size ?? Math.min(USUAL_VOCABULARY, VOCABULARY_STEP * Math.ceil(seen / VOCABULARY_STEP));
  if (rows >= vocabSize) return undefined;
  const byCount = [...counts.keys()].sort((a, b) => counts[b] - counts[a] || a - b);
  return byCount.slice(0, rows).sort((a, b) => a - b);
}

/** The draft must be able to tell a mask from text, so it is a token that the samples lack: a special one if possible. */
function maskToken(samples: readonly MaskedSample[], specialIds: Iterable<number>, vocabSize: number): number {
  const used = new Set<number>();
  for (const { ids } of samples) for (const id of ids) used.add(id);
  const id = [...specialIds, ...new Array(vocabSize).keys()].find((own) => own < vocabSize && !used.has(own));
  if (id !== undefined) return id;
  throw new ConfigError(
    "The training text has every token, so none is free to be the mask. Set speculative.mask_token_id.",
  );
}

export function fitDraft(
  outline: DraftSpec,
  config: SpeculativeConfig,
  samples: readonly MaskedSample[],
  specialIds: Iterable<number>,
): DraftSpec {
  return outline.kind === "eagle3"
    ? { ...outline, vocabulary: draftVocabulary(samples, outline.vocabSize, config.draft_vocab_size) }
    : { ...outline, maskId: config.mask_token_id ?? maskToken(samples, specialIds, outline.vocabSize) };
}
