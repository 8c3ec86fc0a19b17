import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { outlineHfModel, readHfConfig } from "../../src/formats/hf/read.js";
import { writeShards } from "../../src/formats/hf/shards.js";
import { asStored, fileName } from "../../src/formats/hf/storage.js";
import { weightsOf } from "../../src/model/model.js";
import { floatDTypeOf } from "../../src/model/weight.js";
import { narrow } from "../../src/tensor/float-formats.js";
import { Random } from "../../src/tensor/random.js";
import { type Floats, floats, sourceOf, type TensorSource } from "../../src/tensor/tensor.js";
import { writeTinyTokenizer } from "./tokenizer.js";

export const TINY_CONFIG = {
  model_type: "llama",
  num_hidden_layers: 2,
  hidden_size: 128,
  num_attention_heads: 4,
  num_key_value_heads: 2,
  intermediate_size: 256,
  vocab_size: 259,
  max_position_embeddings: 1024,
  rms_norm_eps: 1e-5,
  tie_word_embeddings: false,
  bos_token_id: 1,
  eos_token_id: 2,
  dtype: "float32",
};

export function randomFloats(shape: number[], seed = 0, scale = 1): Floats {
  const random = new Random(seed, String(shape));
  const tensor = floats(shape);
  for (let i = 0; i < tensor.data.length; i++) tensor.data[i] = scale * random.normal();
  return tensor;
}

interface TinyOptions {
  /** Laid over TINY_CONFIG. */
  config?: Record<string, unknown>;
  seed?: number;
  /** May change, add or delete tensors before they are saved. */
  edit?: (tensors: Record<string, Floats>) => void;
  shardBytes?: number;
}

/** Writes a seeded model with random weights and the tiny tokenizer, and returns its folder. */
export async function writeTinyModel(folder: string, { config, seed = 0, edit, shardBytes }: TinyOptions = {}) {
  mkdirSync(folder, { recursive: true });
  writeFileSync(join(folder, "config.json"), JSON.stringify({ ...TINY_CONFIG, ...config }));
  writeTinyTokenizer(folder);
  const model = await outlineHfModel(await readHfConfig(folder), () => undefined);
  const tensors: Record<string, Floats> = {};
  for (const [index, [name, { shape }]] of [...weightsOf(asStored(model))].entries()) {
    const inputs = name.endsWith("conv1d.weight") ? shape[2] : shape[1];
    const size = shape.length > 1 && !name.endsWith("_bias") ? inputs ** -0.5 : 0.1;
    tensors[name] = randomFloats([...shape], 1000 * seed + index, size);
    if (name.endsWith("norm.weight") && !model.head.spec.normOffset)
      tensors[name].data.set(tensors[name].data.map((value) => 1 + value));
  }
  edit?.(tensors);
  const groups = Object.entries(tensors).map(([name, tensor]): [string, TensorSource][] => [
    [fileName(model.origin, name), sourceOf(narrow(tensor, floatDTypeOf(model.embedding)))],
  ]);
  await writeShards(folder, groups, shardBytes);
  return folder;
}

/** Writes about `length` characters of seeded words, which the tiny tokenizer makes as many tokens. Returns the path. */
export function writeText(path: string, length = 4000, seed = 0) {
  const spelling = new Random(0, "words");
  const letter = () => String.fromCharCode(97 + spelling.integer(26));
  const words = Array.from({ length: 200 }, () => Array.from({ length: 2 + spelling.integer(6) }, letter).join(""));
  const random = new Random(seed, "text");
  let text = "";
  while (text.length < length) text += `${words[random.integer(words.length)]} `;
  writeFileSync(path, text.slice(0, length));
  return path;
}
