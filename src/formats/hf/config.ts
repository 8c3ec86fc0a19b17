/** A model's config.json. Every shape comes from its blocks: the original's config may describe a larger model. */
import { isDeepStrictEqual } from "node:util";
import { UnsupportedError } from "../../core/errors.js";
import type { JsonObject } from "../../core/json.js";
import { ConfigReader } from "../../model/families/config-reader.js";
import type { Family } from "../../model/families/family.js";
import { familyOf } from "../../model/families/index.js";
import { type Architecture, isTied, type LanguageModel, linearRoles, partOf } from "../../model/language-model.js";
import type { Block } from "../../model/model.js";
import type { AttentionSpec, FfnSpec, Role } from "../../model/sub-block.js";

/** Keys of the original's config that say nothing true of an export. */
const STALE_KEYS = ["_name_or_path", "quantization_config", "auto_map", "transformers.js_config", "block_configs"];

/** The sizes that a plain config gives every layer. */
export interface LayerShape {
  heads: number;
  kvHeads: number;
  width: number;
}

const readerOf = (config: JsonObject): ConfigReader => new ConfigReader(config, "The model's config");

export function familyOfModel({ origin }: LanguageModel): Family {
  return familyOf(readerOf(origin.config));
}

/** What mtcli would make of this config, read as one of the model's family. */
export function architectureOf(model: LanguageModel, config: JsonObject): Architecture {
  return familyOfModel(model).describe(readerOf(config));
}

const attentionsOf = ({ blocks }: LanguageModel): AttentionSpec[] =>
  blocks.flatMap((block) => partOf(block, "attention")?.spec ?? []);
const ffnsOf = ({ blocks }: LanguageModel): FfnSpec[] => blocks.flatMap((block) => partOf(block, "ffn")?.spec ?? []);

export function acceptsHeads(model: LanguageModel, heads: number): boolean {
  return familyOfModel(model).acceptsHeads?.(heads, model.head.spec.hiddenSize) ?? true;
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
  const { heads, kvHeads, width } = largestShape(model);
  const largest = (block: Block): boolean => {
    const attention = partOf(block, "attention")?.spec;
    return attention?.heads === heads && attention.kvHeads === kvHeads && partOf(block, "ffn")?.spec.width === width;
  };
  return model.blocks.every(largest) && acceptsHeads(model, heads);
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
  const config: JsonObject = {
    ...model.origin.config,
    architectures: [family.className],
    hidden_act: "silu",
    num_hidden_layers: model.blocks.length,
    hidden_size: hiddenSize,
    num_attention_heads: heads,
    num_key_value_heads: kvHeads,
    head_dim: attentionsOf(model).at(0)?.headDim ?? original.size("head_dim", impliedHeadDim),
    intermediate_size: width,
    rms_norm_eps: normEpsilon,
    vocab_size: vocabSize,
    tie_word_embeddings: isTied(model),
  };
  // A family that has no use for layer_types still checks its length, and builds its cache from it.
  for (const key of [...STALE_KEYS, "layer_types"]) delete config[key];
  return { ...config, ...family.windowKeys?.(windowsOf(model)) };
}

/** In Puzzle's layout, with the query heads added. */
function blockConfig(block: Block): JsonObject {
  const [attention, ffn] = [partOf(block, "attention")?.spec, partOf(block, "ffn")?.spec];
  const presence = (role: Role, spec: unknown): JsonObject =>
    linearRoles(block).includes(role) ? { no_op: false, replace_with_linear: true } : { no_op: !spec };
  return {
    attention: {
      ...presence("attention", attention),
      num_attention_heads: attention?.heads ?? null,
      num_key_value_heads: attention?.kvHeads ?? null,
    },
    ffn: { ...presence("ffn", ffn), intermediate_size: ffn?.width ?? null },
  };
}

/** The config.json of a model, less what depends on the format that it is saved in. */
export function configOf(model: LanguageModel): JsonObject {
  const shape = largestShape(model);
  if (isStock(model)) return plainConfig(model, shape);
  // No layer reads this count, but the config must pass transformers' check, or not even its tokenizer loads.
  let heads = Math.min(shape.heads, model.head.spec.hiddenSize);
  while (!acceptsHeads(model, heads)) heads++;
  return { ...plainConfig(model, { ...shape, heads }), block_configs: model.blocks.map(blockConfig) };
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
