/** `llama`, which is also Mistral's and Mixtral's, and `deci`, a Llama whose layers may differ. */
import type { JsonObject } from "../../../core/json.js";
import { deriveRope, describeUsualRope, FACTORS_TENSOR } from "../rope.js";
import type { GgufArchitecture } from "./architecture.js";
import { expertConfig, expertKeys } from "./shared.js";
import { withoutStandIns, withStandIns } from "./stand-ins.js";

const DENSE_FAMILIES = ["llama", "mistral", "nemotron-nas", "qwen2", "phi3"];

export const llama: GgufArchitecture = {
  name: "llama",
  families: [...DENSE_FAMILIES, "mixtral"],
  interleaved: true,
  ropeTensors: [FACTORS_TENSOR],
  describe: (subject) => describeUsualRope(subject, expertKeys(subject.model)),
  config(file, { headDim }) {
    const { keys, has } = file;
    const rope = { rope_parameters: deriveRope(file, headDim) };
    if (keys.number("expert_count", 0) > 0)
      return { model_type: "mixtral", ...rope, ...expertConfig(keys, "num_local_experts") };
    // A Llama with biases on q, k and v alone is a Qwen2.
    if (has("attn_q.bias") && !has("attn_output.bias")) return { model_type: "qwen2", ...rope };
    return { model_type: "llama", ...rope, attention_bias: has("attn_q.bias"), mlp_bias: has("ffn_down.bias") };
  },
};

/** Query heads with no KV heads stand for a linear replacement. llama.cpp skips a layer with no FFN whole. */
function blockConfig(heads: number, kvHeads: number, width: number): JsonObject {
  const whole =
    kvHeads > 0 ? { num_attention_heads: heads, num_key_value_heads: kvHeads } : { replace_with_linear: true };
  return {
    attention: heads > 0 && width > 0 ? whole : { no_op: true },
    ffn: width > 0 ? { intermediate_size: width } : { no_op: true },
  };
}

export const deci: GgufArchitecture = {
  ...llama,
  name: "deci",
  families: DENSE_FAMILIES,
  uneven: true,
  adapt: ({ model, attention }) => withStandIns(model, attention),
  simplify: withoutStandIns,
  config(file, sizes) {
    const { heads, kvHeads, widths } = sizes;
    return {
      ...llama.config(file, sizes),
      block_configs: widths.map((width, i) => blockConfig(heads[i], kvHeads[i], width)),
    };
  },
};
