/** A PEFT folder's tensors, by the modules that they belong to. */
import { join } from "node:path";
import { InputError, UnsupportedError } from "../../core/errors.js";
import { statIfThere } from "../../core/files.js";
import type { Origin } from "../../model/language-model.js";
import { firstNonFinite, widen } from "../../tensor/float-formats.js";
import { type FloatDType, type Floats, isFloatDType, type Tensor } from "../../tensor/tensor.js";
import { moduleTensors } from "../hf/storage.js";
import { type FileTensor, openSafetensors } from "../safetensors.js";
import { type LoraConfig, readLoraConfig, unsupportedAdapter } from "./config.js";

const FACTORS = {
  "lora_A.weight": "a",
  "lora_B.weight": "b",
  "lora_B.bias": "bias",
  lora_embedding_A: "a",
  lora_embedding_B: "b",
  lora_magnitude_vector: "magnitude",
  "lora_magnitude_vector.weight": "magnitude",
} as const;

/** `a` is `[rank, in]` and `b` is `[out, rank]`. An embedding's input is the token. */
export type Factors = Partial<Record<(typeof FACTORS)[keyof typeof FACTORS], Floats>>;

export interface Adapter {
  folder: string;
  config: LoraConfig;
  /** By module. */
  factors: Map<string, Factors>;
  /** Tensors that were saved whole, by their names in the model: `modules_to_save`, trained biases, embeddings. */
  whole: Map<string, FileTensor>;
}

async function openTensors(folder: string): Promise<Map<string, FileTensor>> {
  const file = join(folder, "adapter_model.safetensors");
  if (await statIfThere(file)) return openSafetensors(file);
  if (await statIfThere(join(folder, "adapter_model.bin"))) {
    throw new UnsupportedError(
      `${folder} has only adapter_model.bin, a pickle, which mtcli does not open. Save the adapter again with safe_serialization=True.`,
    );
  }
  throw new InputError(`There is no ${file}. Save or download the adapter again.`);
}

/** `origin` is the model's, whose family may have other names in its files than in transformers. */
export async function readAdapter(folder: string, origin: Origin): Promise<Adapter> {
  const adapter: Adapter = { folder, config: await readLoraConfig(folder), factors: new Map(), whole: new Map() };
  const tensors = moduleTensors(origin, await openTensors(folder));
  if (tensors.size === 0) throw new InputError(`The adapter ${folder} has no tensors. Save it again.`);
  for (const [key, tensor] of tensors) {
    if (!isFloatDType(tensor.dtype)) throw unsupportedAdapter(folder, `the type ${tensor.dtype} for ${key}`);
    const name = key.replace(/^base_model\.model\./, "");
    const factor = Object.entries(FACTORS).find(([suffix]) => name.endsWith(`.${suffix}`));
    if (!factor) {
      adapter.whole.set(name.replace(".base_layer.", "."), tensor);
      continue;
    }
    const values = widen((await tensor.read()) as Tensor<FloatDType>);
    if (firstNonFinite(values) >= 0) {
      throw new InputError(
        `The tensor ${key} of ${folder} holds an Inf or a NaN. Its training diverged; use an earlier checkpoint.`,
      );
    }
    const module = name.slice(0, -factor[0].length - 1);
    adapter.factors.set(module, { ...adapter.factors.get(module), [factor[1]]: values });
  }
  return adapter;
}
