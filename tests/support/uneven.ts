import { mkdirSync } from "node:fs";
import { openBackend } from "../../src/backends/device.js";
import type { ExportOptions } from "../../src/formats/exporter.js";
import { EXPORTERS, type ExportFormat } from "../../src/formats/exporters.js";
import { assembleModel, isTied, type LanguageModel, partOf } from "../../src/model/language-model.js";
import { type AttentionSpec, type FfnSpec, linearSpec, type Role } from "../../src/model/sub-block.js";
import { floatDTypeOf, weightOf } from "../../src/model/weight.js";
import { ActivationStore } from "../../src/runtime/activations.js";
import { ModelRunner } from "../../src/runtime/model-runner.js";
import { narrow } from "../../src/tensor/float-formats.js";
import type { Floats, Shape } from "../../src/tensor/tensor.js";
import { randomFloats } from "./tiny.js";

/** One layer of a changed model. A part whose sizes are left out is absent. */
export interface LayerSizes {
  /** Query heads and KV heads. */
  heads?: [number, number];
  width?: number;
  linear?: Role[];
  /** The layer of the original that it stands for. Default: the first. */
  from?: number;
}

/** FFN [256, 128, 64] with KV heads [2, 1, none]. */
export const TAPERED: LayerSizes[] = [{ heads: [4, 2], width: 256 }, { heads: [2, 1], width: 128 }, { width: 64 }];

/** Shrinks the rows of all but the tiny tokenizer's letters, so that greedy text is valid UTF-8 and does not end. */
export function favourLetters({ shape, data }: Floats): void {
  for (let id = 0; id < shape[0]; id++) {
    if (/[a-z]/i.test(String.fromCharCode(id - 3))) continue;
    for (let i = id * shape[1]; i < (id + 1) * shape[1]; i++) data[i] *= 0.1;
  }
}

/** A model with other sizes and new seeded weights, whose origin is still the original's, as a mode leaves it. */
export function resized(
  original: LanguageModel,
  sizes: LayerSizes[],
  hiddenSize = original.head.spec.hiddenSize,
): LanguageModel {
  const layers = sizes.map(({ heads, width, linear = [], from = 0 }) => {
    const attention = partOf(original.blocks[from], "attention")?.spec as AttentionSpec;
    const ffn = partOf(original.blocks[from], "ffn")?.spec as FfnSpec;
    return [
      ...(heads ? [{ ...attention, hiddenSize, heads: heads[0], kvHeads: heads[1] }] : []),
      ...linear.map((role) => linearSpec(role, { ...ffn, hiddenSize })),
      ...(width ? [{ ...ffn, hiddenSize, width }] : []),
    ];
  });
  let seed = 0;
  const weightFor = (name: string, shape: Shape) => {
    const tensor = randomFloats([...shape], seed++, shape.length === 2 ? shape[1] ** -0.5 : 0.1);
    if (name.endsWith("norm.weight")) tensor.data.set(tensor.data.map((value) => 1 + value));
    if (/embed_tokens|lm_head/.test(name)) favourLetters(tensor);
    return weightOf(narrow(tensor, floatDTypeOf(original.embedding)));
  };
  const { origin, head } = original;
  const rest = { head: { ...head.spec, hiddenSize }, tied: isTied(original), contextLength: origin.contextLength };
  return assembleModel({ layers, ...rest }, weightFor, origin);
}

export async function exportTo(folder: string, format: ExportFormat, model: LanguageModel, options?: ExportOptions) {
  mkdirSync(folder, { recursive: true });
  await EXPORTERS[format].write(model, folder, () => {}, options);
  return folder;
}

/** The logits of a model in memory, which no exporter has touched. */
export async function logitsInMemory(model: LanguageModel, ids: number[]): Promise<Float32Array> {
  const backend = await openBackend();
  const runner = new ModelRunner(model, { backend, activations: new ActivationStore() }, 1e9);
  const pieces: number[][] = [];
  for await (const { data } of runner.logits([Int32Array.from(ids)])) pieces.push([...data]);
  await runner.close();
  await backend.close();
  return Float32Array.from(pieces.flat());
}

/** NaN if either holds one, so that every comparison with it fails. */
export function largestGap(a: Float32Array, b: Float32Array): number {
  if (a.length !== b.length || a.length === 0) throw new Error(`Cannot compare ${a.length} values with ${b.length}`);
  return a.reduce((most, value, i) => Math.max(most, Math.abs(value - b[i])), 0);
}
