/** Each layer is one sub-block: an FFN or experts if it has a width, else an attention if it has KV heads, else Mamba-2. */
import type { JsonObject } from "../../../core/json.js";
import type { ConfigReader } from "../../../model/families/config-reader.js";
import { partOf } from "../../../model/language-model.js";
import type { Metadata } from "../container.js";
import type { GgufArchitecture, Sizes } from "./architecture.js";
import { expertConfig, expertKeys, specsOfKind } from "./shared.js";

function mambaConfig(keys: ConfigReader): JsonObject {
  const heads = keys.size("ssm.time_step_rank");
  return {
    mamba_num_heads: heads,
    mamba_head_dim: keys.size("ssm.inner_size") / heads,
    ssm_state_size: keys.size("ssm.state_size"),
    n_groups: keys.size("ssm.group_count"),
    conv_kernel: keys.size("ssm.conv_kernel"),
  };
}

function moeConfig(keys: ConfigReader, { widths }: Sizes): JsonObject {
  keys.requireNeutral({ moe_latent_size: 0 });
  return {
    ...expertConfig(keys, "n_routed_experts"),
    moe_intermediate_size: Math.max(...widths),
    moe_shared_expert_intermediate_size: keys.size("expert_shared_feed_forward_length"),
    norm_topk_prob: keys.flag("expert_weights_norm"),
    routed_scaling_factor: keys.number("expert_weights_scale", 1) || 1,
  };
}

/** Undefined where all layers of a kind are alike. */
function blockConfigs({ heads, kvHeads, widths }: Sizes, experts: boolean): JsonObject[] | undefined {
  const entries = widths.map((width, i): JsonObject => {
    if (width > 0) return { ffn: experts ? { moe: { expert_intermediate_dim: width } } : { intermediate_size: width } };
    return kvHeads[i] > 0 ? { attention: { num_attention_heads: heads[i], num_key_value_heads: kvHeads[i] } } : {};
  });
  const count = (key: (entry: JsonObject) => string): number => new Set(entries.map(key)).size;
  return count((entry) => JSON.stringify(entry)) > count((entry) => Object.keys(entry).join()) ? entries : undefined;
}

function architecture(name: string, experts: boolean): GgufArchitecture {
  return {
    name,
    families: ["nemotron_h"],
    modules: { post_attention_layernorm: "attn_norm" },
    uneven: true,
    obstacle({ model }) {
      if (specsOfKind(model, "mamba").length === 0) return "a model with no Mamba layer";
      return experts || specsOfKind(model, "moe").length === 0 ? undefined : "experts";
    },
    adapt: ({ model }) => ({ ...model, blocks: model.blocks.filter(({ parts }) => parts.length > 0) }),

    describe({ model, attention }) {
      const [mamba] = specsOfKind(model, "mamba");
      const moe = specsOfKind(model, "moe").at(0);
      const widths = model.blocks.map((block) => partOf(block, "moe")?.spec.width ?? 0);
      const keys: Metadata = {
        // llama.cpp takes the size of a head from the first layer, and finds none if that has no heads.
        "attention.head_count": {
          of: "int32",
          items: model.blocks.map((block) => (partOf(block, "attention")?.spec ?? attention).heads),
        },
        "attention.layer_norm_epsilon": { float32: mamba.normEpsilon },
        "ssm.conv_kernel": mamba.kernel,
        "ssm.inner_size": mamba.heads * mamba.headDim,
        "ssm.state_size": mamba.stateSize,
        "ssm.time_step_rank": mamba.heads,
        "ssm.group_count": mamba.groups,
        ...expertKeys(model),
        expert_feed_forward_length: widths.every((width) => !width || width === moe?.width)
          ? moe?.width
          : { of: "int32", items: widths },
        expert_shared_feed_forward_length: moe?.sharedWidth,
        expert_shared_count: moe && 1,
        expert_weights_norm: moe?.routing.normalize,
        expert_weights_scale: moe && { float32: moe.routing.scale },
      };
      return { keys };
    },

    config({ keys, has }, sizes) {
      const { kvHeads, widths, heads } = sizes;
      const letters = widths.map((width, i) => (width > 0 ? (experts ? "E" : "-") : kvHeads[i] > 0 ? "*" : "M"));
      return {
        model_type: "nemotron_h",
        hybrid_override_pattern: letters.join(""),
        num_attention_heads: Math.max(1, ...heads.filter((_, i) => letters[i] === "*")),
        layer_norm_epsilon: keys.number("attention.layer_norm_rms_epsilon"),
        use_conv_bias: has("ssm_conv1d.bias"),
        mlp_bias: has("ffn_down.bias"),
        ...mambaConfig(keys),
        ...(experts && moeConfig(keys, sizes)),
        block_configs: blockConfigs(sizes, experts),
      };
    },
  };
}

export const nemotronH = architecture("nemotron_h", false);
export const nemotronHMoe = architecture("nemotron_h_moe", true);
