/** Puzzle's `block_configs`: an entry for each layer, with an `attention` and an `ffn`. */
import type { JsonObject } from "../../core/json.js";
import { type LayerSpec, type Role, roleOf } from "../sub-block.js";
import type { ConfigReader } from "./config-reader.js";

const COMMON = ["no_op", "replace_with_linear", "weights_precision"];

/** The sizes that each kind of sub-block may have of its own. The query heads are mtcli's addition. */
const SIZE_KEYS = {
  attention: ["num_key_value_heads", "num_attention_heads", "n_heads_in_group"],
  mamba: ["mamba"],
  ffn: ["intermediate_size", "ffn_mult"],
  moe: ["moe"],
};

export type Kind = keyof typeof SIZE_KEYS;

/** Any other key that is set is refused. */
export function allowOnly(section: ConfigReader, known: readonly string[]): ConfigReader {
  for (const [key, value] of Object.entries(section.values)) if (value && !known.includes(key)) section.refuse(key);
  return section;
}

/** What a layer's entry says of the place that the family fills with `kind`. */
export function placeIn(entry: ConfigReader, role: Role, kind: Kind): ConfigReader {
  const place = allowOnly(entry, ["attention", "ffn"]).section(role);
  if (place.flag("no_op")) return place;
  const usual = kind === "ffn" ? { gated: true, hidden_act: "silu" } : {};
  place.requireNeutral(usual);
  return allowOnly(place, [...COMMON, ...SIZE_KEYS[kind], ...Object.keys(usual)]);
}

/** DeciLM's rule: two thirds of the multiple, rounded up to 256. */
export function widthOfMultiple(multiple: number, hiddenSize: number): number {
  return 256 * Math.ceil(Math.floor((2 * multiple * hiddenSize) / 3) / 256);
}

function sizesOf(spec: LayerSpec | undefined): JsonObject {
  switch (spec?.kind) {
    case "attention":
      return { num_attention_heads: spec.heads, num_key_value_heads: spec.kvHeads };
    case "mamba":
      return {
        mamba: { state_dim: spec.stateSize, num_heads: spec.heads, head_dim: spec.headDim, num_groups: spec.groups },
      };
    case "ffn":
      return { intermediate_size: spec.width };
    case "moe":
      return {
        moe: {
          num_local_experts: spec.experts,
          num_experts_per_tok: spec.perToken,
          expert_intermediate_dim: spec.width,
          shared_expert_intermediate_dim: spec.sharedWidth ?? null,
        },
      };
    default:
      return {};
  }
}

/** The entry of a layer with these sub-blocks. */
export function blockConfig(specs: readonly LayerSpec[]): JsonObject {
  const place = (role: Role, unset: JsonObject): JsonObject => {
    const spec = specs.find((own) => roleOf(own) === role);
    return { no_op: !spec, ...(spec?.kind === "linear" && { replace_with_linear: true }), ...unset, ...sizesOf(spec) };
  };
  return {
    attention: place("attention", { num_attention_heads: null, num_key_value_heads: null }),
    ffn: place("ffn", { intermediate_size: null }),
  };
}
