/** A Llama-like decoder in plain float64 loops. It takes every size from the tensors, and shares no code with src. */
import type { Floats } from "../../src/tensor/tensor.js";
import { dot, type Matrix } from "./matrices.js";
import { range, sum } from "./numbers.js";

export interface ReferenceSettings {
  headDim: number;
  epsilon: number;
  theta: number;
  window?: number;
}

/** `[tokens, vocabulary]`. A layer with no q_proj has no attention, and a model with no lm_head is tied. */
export function referenceLogits(
  tensors: Record<string, Floats>,
  ids: readonly number[],
  { headDim, epsilon, theta, window = ids.length }: ReferenceSettings,
): Matrix {
  const rowOf = ({ shape, data }: Floats, row: number) => data.subarray(row * shape[1], (row + 1) * shape[1]);
  const linear = (name: string, x: number[]): number[] => {
    const [weight, bias] = [tensors[`${name}.weight`], tensors[`${name}.bias`]];
    return range(weight.shape[0]).map((row) => dot(rowOf(weight, row), x) + (bias?.data[row] ?? 0));
  };
  const norm = (name: string, x: number[]): number[] => {
    const gain = tensors[`${name}.weight`];
    const rms = Math.sqrt(dot(x, x) / x.length + epsilon);
    return gain ? x.map((value, i) => (value / rms) * gain.data[i]) : x;
  };
  const heads = (x: number[]): Matrix => range(x.length / headDim).map((i) => x.slice(i * headDim, (i + 1) * headDim));
  const half = headDim / 2;
  const rotate = (x: number[], position: number): number[] =>
    x.map((value, i) => {
      const angle = position / theta ** ((i % half) / half);
      return value * Math.cos(angle) + (i < half ? -x[i + half] : x[i - half]) * Math.sin(angle);
    });

  const attention = (layer: string, hidden: Matrix): Matrix => {
    const normed = hidden.map((x) => norm(`${layer}.input_layernorm`, x));
    const project = (name: string) => normed.map((x) => heads(linear(`${layer}.self_attn.${name}_proj`, x)));
    const [q, k] = ["q", "k"].map((name) =>
      project(name).map((own, t) => own.map((head) => rotate(norm(`${layer}.self_attn.${name}_norm`, head), t))),
    );
    const v = project("v");
    return q.map((queries, t) => {
      const seen = range(t + 1).slice(-window);
      const mixed = queries.flatMap((query, head) => {
        const shared = Math.floor(head / (queries.length / k[0].length));
        const weights = seen.map((s) => Math.exp(dot(query, k[s][shared]) / Math.sqrt(headDim)));
        const total = sum(weights);
        return range(headDim).map((i) => sum(seen.map((s, j) => weights[j] * v[s][shared][i])) / total);
      });
      return linear(`${layer}.self_attn.o_proj`, mixed);
    });
  };
  const ffn = (layer: string, hidden: Matrix): Matrix =>
    hidden.map((row) => {
      const x = norm(`${layer}.post_attention_layernorm`, row);
      const up = linear(`${layer}.mlp.up_proj`, x);
      const gated = linear(`${layer}.mlp.gate_proj`, x).map((gate, i) => (gate / (1 + Math.exp(-gate))) * up[i]);
      return linear(`${layer}.mlp.down_proj`, gated);
    });

  let hidden = ids.map((id) => Array.from(rowOf(tensors["model.embed_tokens.weight"], id)));
  const add = (update: Matrix): Matrix => hidden.map((row, t) => row.map((value, i) => value + update[t][i]));
  for (const layer of new Set(Object.keys(tensors).flatMap((name) => /^model\.layers\.\d+/.exec(name) ?? []))) {
    if (tensors[`${layer}.self_attn.q_proj.weight`]) hidden = add(attention(layer, hidden));
    if (tensors[`${layer}.mlp.up_proj.weight`]) hidden = add(ffn(layer, hidden));
  }
  const head = tensors["lm_head.weight"] ? "lm_head" : "model.embed_tokens";
  return hidden.map((x) => linear(head, norm("model.norm", x)));
}
