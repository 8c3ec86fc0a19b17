/** A model's config.json. Every shape comes from its blocks: the original's config may describe a larger model. */
import { isDeepStrictEqual } from "node:util";
import { UnsupportedError } from "../../core/errors.js";
import { hashOf } from "../../core/hash.js";
import type { JsonObject } from "../../core/json.js";
import { blockConfig } from "../../model/families/block-configs.js";
import { ConfigReader } from "../../model/families/config-reader.js";
import type { Family } from "../../model/families/family.js";
import { familyOf } from "../../model/families/index.js";
import { SILU } from "../../model/families/loader-keys.js";
import { type Architecture, isTied, type LanguageModel, partOf } from "../../model/language-model.js";
import type { AttentionSpec, FfnSpec, LayerSpec } from "../../model/sub-block.js";

/** Keys of the original's config that say nothing true of an export. */
const STALE_KEYS = ["_name_or_path", "quantization_config", "auto_map", "transformers.js_config", "block_configs"];

/** The sizes that a plain config gives every layer. */
export interface LayerShape {
  heads: number;
  kvHeads: number;
  width: number;
}

const readerOf = (config: JsonObject): ConfigReader => new ConfigReader(config, "The model's config");

/** The family that the model is written as. */
export function familyOfModel({ origin }: LanguageModel): Family {
  const family = familyOf(readerOf(origin.config));
  return family.savedAs ?? family;
}

export function specsOf({ blocks }: LanguageModel): LayerSpec[][] {
  return blocks.map(({ parts }) => parts.map(({ spec }) => spec as LayerSpec));
}

/** Whether the config that the model came with still gives all its shapes. */
export function keepsShapes(model: LanguageModel): boolean {
  const { layers, head } = architectureOf(model, model.origin.config);
  return hashOf([specsOf(model), model.head.spec]) === hashOf([layers, head]);
}

/** What mtcli would make of this config, read as one of the model's family. */
export function architectureOf(model: LanguageModel, config: JsonObject): Architecture {
  return familyOfModel(model).describe(readerOf(config));
}

const attentionsOf = ({ blocks }: LanguageModel): AttentionSpec[] =>
  blocks.flatMap((block) => partOf(block, "attention")?.spec ?? []);
const ffnsOf = ({ blocks }: LanguageModel): FfnSpec[] => blocks.flatMap((block) => partOf(block, "ffn")?.spec ?? []);

export function acceptsHeads(model: LanguageModel, heads: number): boolean {
  return familyOfModel(model).acceptsHeads?.(heads, model.head.spec.hiddenSize, readerOf(model.origin.config)) ?? true;
}

/** The largest of each size, or 1 where no layer has the part. */
export function largestShape(model: LanguageModel): LayerShape {
  return {
    heads: Math.max(1, ...attentionsOf(model).map(({ heads }) => heads)),
    kvHeads: Math.max(1, ...attentionsOf(model).map(({ kvHeads }) => kvHeads)),
    width: Math.max(1, ...ffnsOf(model).map(({ width }) => width)),
  };
}

/** Whether a plain config describes the model, and transformers accepts that config. */
export function isStock(model: LanguageModel): boolean {
  const shape = largestShape(model);
  const attentions = attentionsOf(model);
  if (attentions.some(({ heads, kvHeads }) => heads !== shape.heads || kvHeads !== shape.kvHeads)) return false;
  const sizes = (layers: Architecture["layers"]): JsonObject[] => layers.map(blockConfig);
  const { layers } = architectureOf(model, plainConfig(model, shape));
  return isDeepStrictEqual(sizes(layers), sizes(specsOf(model))) && acceptsHeads(model, shape.heads);
}

/** A layer with no attention follows the one before it, so that sliding layers stay in one run. */
function windowsOf({ blocks }: LanguageModel): (number | undefined)[] {
  let window: number | undefined;
  return blocks.map((block) => {
    const attention = partOf(block, "attention");
    if (attention) window = attention.spec.window;
    return window;
  });
}

/** The config of a model like this one, but with that shape in every layer. */
export function plainConfig(model: LanguageModel, { heads, kvHeads, width }: LayerShape): JsonObject {
  const family = familyOfModel(model);
  const { hiddenSize, normEpsilon, vocabSize } = model.head.spec;
  const original = readerOf(model.origin.config);
  const impliedHeadDim = Math.floor(original.size("hidden_size") / original.size("num_attention_heads"));
  const [activationKey, activation] = family.activation ?? SILU;
  const config: JsonObject = {
    ...model.origin.config,
    model_type: family.modelType,
    architectures: [family.className],
    [activationKey]: activation,
    num_hidden_layers: model.blocks.length,
    hidden_size: hiddenSize,
    num_attention_heads: heads,
    num_key_value_heads: kvHeads,
    head_dim: attentionsOf(model).at(0)?.headDim ?? original.size("head_dim", impliedHeadDim),
    intermediate_size: ffnsOf(model).length > 0 ? width : original.size("intermediate_size", width),
    rms_norm_eps: normEpsilon,
    vocab_size: vocabSize,
    tie_word_embeddings: isTied(model),
  };
  // A family that has no use for layer_types still checks its length, and builds its cache from it.
  for (const key of [...STALE_KEYS, "layer_types"]) delete config[key];
  const own = { ...config, ...family.windowKeys?.(windowsOf(model)), ...family.layerKeys?.(specsOf(model), original) };
  return Object.fromEntries(Object.entries(own).filter(([, value]) => value !== undefined));
}

/** The config.json of a model, less what depends on the format that it is saved in. */
export function configOf(model: LanguageModel): JsonObject {
  const shape = largestShape(model);
  if (isStock(model)) return plainConfig(model, shape);
  // No layer reads this count, but the config must pass transformers' check, or not even its tokenizer loads.
  const { hiddenSize } = model.head.spec;
  const counts = Array.from({ length: hiddenSize }, (_, i) => i + 1).filter((count) => acceptsHeads(model, count));
  const heads = counts.find((count) => count >= shape.heads) ?? counts.at(-1);
  if (!heads) {
    throw new UnsupportedError(
      `transformers takes no ${model.origin.family} config with this RoPE and a hidden size of ${hiddenSize}. ` +
        "Choose a hidden size that is a multiple of head_dim.",
    );
  }
  return { ...plainConfig(model, { ...shape, heads }), block_configs: specsOf(model).map(blockConfig) };
}

/** Refuses a model that would be read back as another, such as one with a bias that its family does not have. */
export function requireDescribable(model: LanguageModel): void {
  if (model.blocks.length === 0) throw new UnsupportedError("A model with no layers cannot be exported. Keep one.");
  const { layers } = architectureOf(model, configOf(model));
  for (const [layer, { parts }] of model.blocks.entries()) {
    for (const [index, { spec }] of parts.entries()) {
      const [own, read]: JsonObject[] = [{ ...spec }, { ...layers[layer][index] }];
      const key = Object.keys({ ...own, ...read }).find((name) => !isDeepStrictEqual(own[name], read[name]));
      if (key === undefined) continue;
      throw new UnsupportedError(
        `No ${model.origin.family} config can give the ${spec.kind} of layer ${layer} its ${key}. ` +
          "Let layers differ only in their heads and FFN width, or in lacking one of the two parts.",
      );
    }
  }
}
