/** The tiny models and quantization settings that both exports are tested on. */
import { join } from "node:path";
import { compress } from "../../src/index.js";
import type { Floats } from "../../src/tensor/tensor.js";
import { writeTinyModel } from "../support/tiny.js";
import { favourLetters } from "../support/uneven.js";

export interface Case {
  config?: Record<string, unknown>;
  /** Left out: the model is only converted. */
  quantize?: Record<string, unknown>;
  edit?: (tensors: Record<string, Floats>) => void;
}

function zeroRows(tensors: Record<string, Floats>): void {
  for (const [name, { shape, data }] of Object.entries(tensors)) {
    if (name.endsWith("_proj.weight")) data.fill(0, 0, shape[1] + 32).fill(1e-30, 2 * shape[1], 3 * shape[1]);
  }
}

const WINDOWS = { use_sliding_window: true, sliding_window: 7, max_window_layers: 1 };
const ODD_WIDTHS = { hidden_size: 100, head_dim: 24, intermediate_size: 172 };
const YARN = { rope_type: "yarn", rope_theta: 1e4, factor: 4, original_max_position_embeddings: 256 };

const grids = ["w4a16", "w8a16"].flatMap((scheme) =>
  [32, "channel"].flatMap((group_size) =>
    [true, false].map((symmetric) => [
      `${scheme}, group ${group_size}, ${symmetric ? "symmetric" : "asymmetric"}`,
      { quantize: { scheme, group_size, symmetric } },
    ]),
  ),
);

export const CASES: Record<string, Case> = {
  ...Object.fromEntries(grids),
  unquantized: {},
  "unquantized, tied, bfloat16": { config: { tie_word_embeddings: true, dtype: "bfloat16" } },
  "mixed overrides": {
    quantize: {
      group_size: 64,
      ignore: ["lm_head", "layers.0.self_attn.o_proj"],
      overrides: { down_proj: { scheme: "w8a16", group_size: "channel" }, "layers.1.self_attn": { symmetric: false } },
    },
  },
  "tied, the head as it is": { config: { tie_word_embeddings: true }, quantize: {} },
  "tied, the head quantized": { config: { tie_word_embeddings: true }, quantize: { ignore: [], symmetric: false } },
  "widths 100 and 172": { config: ODD_WIDTHS, quantize: {} },
  "widths 100 and 172, asymmetric": { config: ODD_WIDTHS, quantize: { symmetric: false, ignore: [] } },
  "widths 100 and 172, w8a16": { config: ODD_WIDTHS, quantize: { scheme: "w8a16", symmetric: false } },
  "rows of zeros": { quantize: { group_size: 32 }, edit: zeroRows },
  "rows of zeros, asymmetric, float16": {
    config: { dtype: "float16" },
    quantize: { symmetric: false },
    edit: zeroRows,
  },
  bfloat16: { config: { dtype: "bfloat16" }, quantize: {} },
  float16: { config: { dtype: "float16" }, quantize: { scheme: "w8a16" } },
  "llama with biases": { config: { attention_bias: true, mlp_bias: true }, quantize: { group_size: 16 } },
  mistral: { config: { model_type: "mistral", sliding_window: 7 }, quantize: {} },
  qwen2: { config: { model_type: "qwen2", ...WINDOWS }, quantize: {} },
  qwen3: { config: { model_type: "qwen3", head_dim: 64, rope_parameters: YARN }, quantize: {} },
};

/** Makes the case's model in `folder`, compresses it, and gives the folders of the two exports. */
export async function exportCase(folder: string, { config, quantize, edit }: Case) {
  const model = await writeTinyModel(join(folder, "model"), {
    config,
    edit(tensors) {
      favourLetters(tensors["lm_head.weight"] ?? tensors["model.embed_tokens.weight"]);
      edit?.(tensors);
    },
  });
  const modes = quantize ? { quantize: { algorithm: "rtn", ...quantize } } : { modes: [] };
  const output = join(folder, "out");
  await compress({ model, output, ...modes, export: ["hf", "onnx"], fidelity: null });
  return { hf: join(output, "hf"), onnx: join(output, "onnx") };
}
