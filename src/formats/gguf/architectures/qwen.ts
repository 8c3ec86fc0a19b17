import { deriveRope, describeUsualRope } from "../rope.js";
import type { GgufArchitecture } from "./architecture.js";
import { expertConfig, expertKeys, unequalHeads } from "./shared.js";

function dense(name: string): GgufArchitecture {
  return {
    name,
    families: [name],
    describe: describeUsualRope,
    config: (file, { headDim }) => ({ model_type: name, rope_parameters: deriveRope(file, headDim) }),
  };
}

export const qwen2: GgufArchitecture = { ...dense("qwen2"), obstacle: unequalHeads };
export const qwen3 = dense("qwen3");

export const qwen3Moe: GgufArchitecture = {
  name: "qwen3moe",
  families: ["qwen3_moe"],
  describe: (subject) => describeUsualRope(subject, expertKeys(subject.model)),
  config: (file, { headDim }) => ({
    model_type: "qwen3_moe",
    rope_parameters: deriveRope(file, headDim),
    ...expertConfig(file.keys, "num_experts"),
    moe_intermediate_size: file.keys.size("expert_feed_forward_length"),
    norm_topk_prob: true,
  }),
};
