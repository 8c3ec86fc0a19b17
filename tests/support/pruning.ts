/** Small models to prune and train, and ways to plant and to find their parts. */
import { expect } from "vitest";
import { type CompressConfig, compress } from "../../src/index.js";
import type { Floats } from "../../src/tensor/tensor.js";
import { range } from "./numbers.js";
import { referenceLogits } from "./reference-llama.js";
import { failureOf, prepareRun, SOME_IDS } from "./runs.js";
import type { writeTinyModel } from "./tiny.js";

export type Tensors = Record<string, Floats>;

export const HEAD_DIM = 8;

/** Hidden size 32 and FFN 64, with 3 layers of 8 query heads in 4 groups. */
const SHAPE = { num_hidden_layers: 3, num_attention_heads: 8, num_key_value_heads: 4, head_dim: HEAD_DIM };

export async function preparePruning(folder: string, model: Parameters<typeof writeTinyModel>[1] = {}) {
  const run = await prepareRun(folder, { ...model, config: { ...SHAPE, ...model.config } });
  return { ...run, modes: ["prune"], data: { ...run.data, samples: 32 } };
}

export const hfOf = ({ exports }: { exports: Record<string, { path: string }> }) => exports.hf.path;

export const attention = (layer: number, name: string) => `model.layers.${layer}.self_attn.${name}_proj.weight`;
export const mlp = (layer: number, name: string) => `model.layers.${layer}.mlp.${name}_proj.weight`;

/** The rows, or the columns, of these heads or groups. */
export const spanned = (units: readonly number[], span: number) =>
  units.flatMap((unit) => range(span).map((offset) => unit * span + offset));

export const without = (count: number, gone: readonly number[]) => range(count).filter((i) => !gone.includes(i));

export function rowOf({ shape, data }: Floats, row: number): Float32Array {
  const width = data.length / shape[0];
  return data.subarray(row * width, (row + 1) * width);
}

export function zeroRows(tensor: Floats, rows: readonly number[]): void {
  for (const row of rows) rowOf(tensor, row).fill(0);
}

export function zeroColumns(tensor: Floats, columns: readonly number[]): void {
  for (const row of range(tensor.shape[0])) for (const column of columns) rowOf(tensor, row)[column] = 0;
}

/** For each row of `pruned`, which row of `original` it is, or -1. */
export function keptRows(original: Floats, pruned: Floats): number[] {
  const rows = ({ shape }: Floats) => range(shape[0]);
  const known = rows(original).map((row) => rowOf(original, row).join());
  return rows(pruned).map((row) => known.indexOf(rowOf(pruned, row).join()));
}

export function plainLogits(tensors: Tensors, ids: readonly number[] = SOME_IDS): number[] {
  return referenceLogits(tensors, ids, { headDim: HEAD_DIM, epsilon: 1e-5, theta: 10_000 }).flat();
}

/** The message with which a run is refused before it has a plan. */
export async function refusalOf(config: CompressConfig): Promise<string> {
  const error = await failureOf(compress(config, { onPlan: () => expect.unreachable("The run was planned.") }));
  expect(error.name, error.message).toMatch(/^(Config|Input)Error$/);
  return error.message;
}
