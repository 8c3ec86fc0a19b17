/** A draft in llama.cpp's `eagle3` or `dflash` architecture. It takes the embedding from the target at run time. */
import { UnsupportedError } from "../../core/errors.js";
import { type DraftModel, type DraftSpec, layersOf, vocabularyOf } from "../../model/drafts/spec.js";
import type { LanguageModel } from "../../model/language-model.js";
import { bytesOf, int64s } from "../../tensor/tensor.js";
import { encodeMetadata, ggufBytes, type Metadata, type TensorToWrite, type WrittenType } from "../gguf/container.js";
import { tensorName } from "../gguf/slots.js";
import { slotTensor, tokenizerOf } from "../gguf/write.js";

const OUTER_MODULES = { fc: "fc", norm: "output_norm", hidden_norm: "enc.output_norm" };
const LAYER_MODULES = { hidden_norm: "attn_norm_2" };

export function ggufObstacle({ taps }: DraftSpec, target: LanguageModel): string | undefined {
  if (taps.includes(target.blocks.length)) return "llama.cpp cannot tap the last layer's output.";
  try {
    tokenizerOf(target);
    return undefined;
  } catch (error) {
    if (error instanceof UnsupportedError) return error.message;
    throw error;
  }
}

function keysOf(spec: DraftSpec, { origin }: LanguageModel): Metadata {
  return {
    block_count: layersOf(spec),
    context_length: origin.contextLength,
    embedding_length: spec.hiddenSize,
    vocab_size: spec.vocabSize,
    feed_forward_length: spec.ffnSize,
    "attention.head_count": spec.heads,
    "attention.head_count_kv": spec.kvHeads,
    "attention.key_length": spec.headDim,
    "attention.value_length": spec.headDim,
    "attention.layer_norm_rms_epsilon": { float32: spec.normEpsilon },
    "rope.dimension_count": spec.headDim,
    "rope.freq_base": { float32: spec.ropeTheta },
    target_layers: { of: "int32", items: spec.taps },
    ...(spec.kind === "eagle3" ? { target_hidden_size: spec.hiddenSize } : { block_size: spec.guesses + 1 }),
  };
}

export function draftGgufBytes({ spec, weights }: DraftModel, target: LanguageModel): AsyncIterable<Uint8Array> {
  const tensors = Object.entries(weights).map(([name, weight]): TensorToWrite<WrittenType> => {
    const [, layer, inner] = /^layers\.(\d+)\.(.*)$/.exec(name) ?? [];
    const own = tensorName(inner ?? name, { name: spec.kind, modules: layer ? LAYER_MODULES : OUTER_MODULES });
    return slotTensor({
      name: layer ? `blk.${layer}.${own}` : own,
      shape: weight.shape,
      weights: [[name, weight]],
      // eagle3 rotates as llama does, and dflash as qwen3.
      interleave: spec.kind === "eagle3" && /^attn_[qk]\./.test(own) ? spec.headDim : undefined,
      plain: weight.shape.length === 1,
    });
  });
  const vocabulary = vocabularyOf(spec);
  if (vocabulary) {
    // Here they are the target's ids, and not offsets.
    const ids = int64s([vocabulary.length], vocabulary);
    async function* bytes(): AsyncIterable<Uint8Array> {
      yield bytesOf(ids);
    }
    tensors.push({ name: "d2t", type: "int64", shape: ids.shape, bytes });
  }
  const metadata = encodeMetadata({
    "general.architecture": spec.kind,
    "general.type": "model",
    "general.name": `${spec.kind} draft`,
    ...Object.fromEntries(Object.entries(keysOf(spec, target)).map(([key, value]) => [`${spec.kind}.${key}`, value])),
    "tokenizer.ggml.mask_token_id": spec.kind === "dflash" ? spec.maskId : undefined,
  });
  return ggufBytes([...metadata, ...tokenizerOf(target).entries], tensors);
}
