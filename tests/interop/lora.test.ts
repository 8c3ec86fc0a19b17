import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { openSafetensors } from "../../src/formats/safetensors.js";
import { compress } from "../../src/index.js";
import { FAMILY_CONFIGS } from "../support/families.js";
import { maxDifference } from "../support/numbers.js";
import { logitsOf, MICRO, SOME_IDS } from "../support/runs.js";
import { scratchFolders } from "../support/scratch.js";
import { writeTinyModel } from "../support/tiny.js";
import { python, unavailable } from "./environment.js";

const scratch = scratchFolders();

const TIED = { tie_word_embeddings: true };
const BIASED = { model_type: "qwen2" };
const QV = { target_modules: ["q_proj", "v_proj"] };
const ALL = { target_modules: "all-linear" };

/** Each has the model's config, and the adapter's. */
const CASES: Record<string, [object, object]> = {
  plain: [{}, { ...ALL, r: 4, lora_alpha: 12 }],
  bfloat16: [{ dtype: "bfloat16" }, { ...ALL, r: 4, lora_alpha: 12 }],
  rsLoRA: [{}, { ...QV, r: 4, use_rslora: true }],
  patterns: [
    {},
    {
      ...ALL,
      rank_pattern: { "layers.1.self_attn.q_proj": 2, "(up|down)_proj": 3 },
      alpha_pattern: { "^model.layers.0.mlp.up_proj": 30, proj: 99, v_proj: 1 },
    },
  ],
  "some layers": [{}, { ...QV, layers_to_transform: [1] }],
  DoRA: [{}, { ...ALL, use_dora: true, lora_alpha: 20 }],
  "the embedding and the head": [{}, { target_modules: ["embed_tokens", "lm_head"], r: 2 }],
  "a tied embedding": [TIED, { target_modules: ["embed_tokens"], r: 2 }],
  "a tied head": [TIED, { target_modules: ["lm_head"], r: 2 }],
  "both ends of a tied table": [TIED, { target_modules: ["embed_tokens", "lm_head"], r: 2 }],
  "saved norms and head": [{}, { ...QV, modules_to_save: ["lm_head", "input_layernorm"] }],
  "a saved tied head": [TIED, { ...QV, modules_to_save: ["lm_head"] }],
  "a saved tied embedding": [TIED, { ...QV, modules_to_save: ["embed_tokens"] }],
  "a saved table that stays tied": [TIED, { ...QV, modules_to_save: ["embed_tokens"], ensure_weight_tying: true }],
  "Phi-3's fused layers": [FAMILY_CONFIGS.phi3, { ...ALL, use_dora: true, alpha_pattern: { qkv_proj: 20 } }],
  "Gemma 3's norms": [
    FAMILY_CONFIGS.gemma3,
    { ...ALL, modules_to_save: ["post_attention_layernorm", "pre_feedforward_layernorm"] },
  ],
  "trained biases": [BIASED, { ...QV, bias: "all" }],
  "LoRA's own biases": [BIASED, { ...QV, lora_bias: true, lora_alpha: 20 }],
};

describe.skipIf(unavailable)("a merged adapter equals PEFT's merge", () => {
  const made = new Map<string, { model: string; folder: string; logits: number[] }>();

  beforeAll(async () => {
    const cases = [];
    for (const [own, config] of Object.values(CASES)) {
      const model = await writeTinyModel(scratch(), { config: { ...MICRO, ...own } });
      cases.push({ model, folder: scratch(), config, ids: SOME_IDS });
    }
    const request = join(scratch(), "cases.json");
    writeFileSync(request, JSON.stringify(cases));
    const logits = await python("peft_merge.py", request);
    for (const [index, name] of Object.keys(CASES).entries())
      made.set(name, { ...cases[index], logits: logits[index] });
  });

  const caseOf = (name: string) => made.get(name) ?? expect.unreachable();

  test.each(Object.keys(CASES))("with %s", async (name) => {
    const { model, folder, logits } = caseOf(name);
    expect(maxDifference(await logitsOf(model), logits)).toBeGreaterThan(0.02);
    // In bfloat16, a sum that falls on a rounding boundary may go either way.
    const tolerance = name === "bfloat16" ? 2e-3 : 1e-4;
    expect(maxDifference(await logitsOf(model, SOME_IDS, { adapter: folder }), logits)).toBeLessThan(tolerance);
  });

  test.each(["a saved tied head", "a tied embedding"])("in the export of a run, with %s", async (name) => {
    const { model, folder, logits } = caseOf(name);
    const { exports } = await compress({ model, adapter: folder, output: scratch(), modes: [], fidelity: null });
    expect(maxDifference(await logitsOf(exports.hf.path), logits)).toBeLessThan(1e-4);
  });

  test("in nearly every bit of a bfloat16 export", async () => {
    const { model, folder } = caseOf("bfloat16");
    const { exports } = await compress({ model, adapter: folder, output: scratch(), modes: [], fidelity: null });
    const ours = await openSafetensors(join(exports.hf.path, "model.safetensors"));
    let [differing, total] = [0, 0];
    for (const [name, tensor] of await openSafetensors(join(folder, "merged.safetensors"))) {
      const [theirs, own] = [await tensor.read(), await ours.get(name)?.read()];
      for (const [i, bits] of theirs.data.entries()) differing += Number(bits !== own?.data[i]);
      total += theirs.data.length;
    }
    expect(differing / total).toBeLessThan(1e-3);
  });
});
