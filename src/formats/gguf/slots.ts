/** Which of a model's weights each tensor of a GGUF file holds. Writing and reading both go by this. */
import { UnsupportedError } from "../../core/errors.js";
import {
  blocksAndHead,
  EMBEDDING_WEIGHT,
  HEAD_WEIGHT,
  isTied,
  type LanguageModel,
} from "../../model/language-model.js";
import type { Weight } from "../../model/weight.js";
import type { Shape } from "../../tensor/tensor.js";
import type { GgufArchitecture } from "./architectures.js";

export const EMBEDDING_TENSOR = "token_embd.weight";
export const HEAD_TENSOR = "output.weight";

export interface Slot {
  readonly name: string;
  readonly shape: Shape;
  /** By their names in a checkpoint. Their rows follow one another. */
  readonly weights: readonly (readonly [string, Weight])[];
  /** The size of a head, if the two halves of each are interleaved in the file. */
  readonly interleave?: number;
}

const MODULES: Readonly<Record<string, string>> = {
  input_layernorm: "attn_norm",
  "self_attn.q_proj": "attn_q",
  "self_attn.k_proj": "attn_k",
  "self_attn.v_proj": "attn_v",
  "self_attn.o_proj": "attn_output",
  "self_attn.linear_attn": "attn_output",
  "self_attn.q_norm": "attn_q_norm",
  "self_attn.k_norm": "attn_k_norm",
  post_attention_layernorm: "ffn_norm",
  "mlp.gate_proj": "ffn_gate",
  "mlp.up_proj": "ffn_up",
  "mlp.down_proj": "ffn_down",
  "model.norm": "output_norm",
  lm_head: "output",
};

export function slotsOf(model: LanguageModel, architecture: GgufArchitecture): Slot[] {
  const { embedding } = model;
  const slots: Slot[] = [{ name: EMBEDDING_TENSOR, shape: embedding.shape, weights: [[EMBEDDING_WEIGHT, embedding]] }];
  for (const [layer, { prefix, parts }] of blocksAndHead(model).entries()) {
    for (const { spec, weights } of parts) {
      for (const [name, weight] of Object.entries(weights)) {
        if (name === HEAD_WEIGHT && isTied(model)) continue;
        const dot = name.lastIndexOf(".");
        const module = MODULES[name.slice(0, dot)];
        if (!module) throw new UnsupportedError(`llama.cpp's ${architecture.name} has no place for ${prefix}${name}.`);
        const rotated = spec.kind === "attention" && (module === "attn_q" || module === "attn_k");
        slots.push({
          name: `${spec.kind === "head" ? "" : `blk.${layer}.`}${module}${name.slice(dot)}`,
          shape: weight.shape,
          weights: [[prefix + name, weight]],
          interleave: rotated && architecture.interleaved ? spec.headDim : undefined,
        });
      }
    }
  }
  return slots;
}

/** Whether any layer has a tensor, for a file with these. */
export function tensorFinder(names: Iterable<string>): (tensor: string) => boolean {
  const kinds = new Set([...names].map((name) => name.replace(/^blk\.\d+\./, "")));
  return (tensor) => kinds.has(tensor);
}

/** Reorders the rows of whole heads. Blocks never span rows, so this is exact in every type. */
export function moveHeadRows(
  bytes: Uint8Array,
  rowBytes: number,
  headDim: number,
  to: "interleaved" | "halves",
): Uint8Array {
  const moved = new Uint8Array(bytes.length);
  const half = headDim / 2;
  for (let row = 0; row < bytes.length / rowBytes; row++) {
    const own = row % headDim;
    const interleaved = row - own + 2 * (own % half) + Math.floor(own / half);
    const [source, target] = to === "interleaved" ? [row, interleaved] : [interleaved, row];
    moved.set(bytes.subarray(source * rowBytes, (source + 1) * rowBytes), target * rowBytes);
  }
  return moved;
}
