/** What several architectures have in common. */
import type { JsonObject } from "../../../core/json.js";
import type { ConfigReader } from "../../../model/families/config-reader.js";
import type { LanguageModel } from "../../../model/language-model.js";
import { type AttentionSpec, type LayerSpec, makeSubBlock, type SubBlock } from "../../../model/sub-block.js";
import { specsOf } from "../../hf/config.js";
import type { Metadata } from "../container.js";
import type { Subject } from "./architecture.js";

export function specsOfKind<Kind extends LayerSpec["kind"]>(
  model: LanguageModel,
  kind: Kind,
): Extract<LayerSpec, { kind: Kind }>[] {
  return specsOf(model)
    .flat()
    .filter((spec): spec is Extract<LayerSpec, { kind: Kind }> => spec.kind === kind);
}

/** For an architecture whose queries are as wide as the residual stream. */
export function unequalHeads({ attention: { heads, headDim, hiddenSize } }: Subject): string | undefined {
  return heads * headDim === hiddenSize ? undefined : "heads that do not add up to the hidden size";
}

export function expertKeys(model: LanguageModel): Metadata {
  const spec = specsOfKind(model, "moe").at(0);
  return { expert_count: spec?.experts, expert_used_count: spec?.perToken, expert_feed_forward_length: spec?.width };
}

/** @param count the family's key for the number of experts */
export function expertConfig(keys: ConfigReader, count: string): JsonObject {
  return { [count]: keys.size("expert_count"), num_experts_per_tok: keys.size("expert_used_count") };
}

/** llama.cpp gives every n-th layer full attention, and the others one window. */
export function windowKeys(model: LanguageModel): Metadata {
  const windows = specsOfKind(model, "attention").map(({ window }) => window);
  return {
    "attention.sliding_window": windows.find((window) => window !== undefined) ?? model.origin.contextLength,
    "attention.sliding_window_pattern": [...windows, undefined].indexOf(undefined) + 1,
  };
}

/** @param usualPeriod what llama.cpp takes for this architecture where the file gives no one number */
export function windowConfig(keys: ConfigReader, usualPeriod: number): JsonObject {
  const [window, given] = [keys.number("attention.sliding_window", 0), keys.values["attention.sliding_window_pattern"]];
  const period = typeof given === "number" ? given : usualPeriod;
  return {
    sliding_window: window || undefined,
    layer_types: Array.from({ length: keys.size("block_count") }, (_, layer) =>
      window > 0 && (layer + 1) % period !== 0 ? "sliding_attention" : "full_attention",
    ),
  };
}

/** The model with each attention's spec, and perhaps some of its weights, changed. */
export function changeAttention(
  model: LanguageModel,
  change: (spec: AttentionSpec, weights: SubBlock["weights"]) => [Partial<AttentionSpec>, SubBlock["weights"]?],
): LanguageModel {
  const changed = (part: SubBlock): SubBlock => {
    if (part.spec.kind !== "attention") return part;
    const [spec, weights] = change(part.spec, part.weights);
    return makeSubBlock({ ...part.spec, ...spec }, (name) => weights?.[name] ?? part.weights[name]);
  };
  return { ...model, blocks: model.blocks.map((block) => ({ ...block, parts: block.parts.map(changed) })) };
}
