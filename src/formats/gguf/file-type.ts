/** `general.file_type`, by which tools label a file. Nothing is computed from it. */
import { isObject } from "../../core/json.js";
import type { ModeRecord } from "../../model/model.js";
import { elementCount } from "../../tensor/tensor.js";
import type { TensorHeader } from "./container.js";

const FILE_TYPES: Readonly<Record<string, number>> = {
  float32: 0,
  float16: 1,
  q4_0: 2,
  q4_1: 3,
  q8_0: 7,
  q5_0: 8,
  q5_1: 9,
  q2_k: 10,
  q3_k: 11,
  q3_k_s: 11,
  q3_k_m: 12,
  q3_k_l: 13,
  q4_k: 14,
  q4_k_s: 14,
  q4_k_m: 15,
  q5_k: 16,
  q5_k_s: 16,
  q5_k_m: 17,
  q6_k: 18,
  q2_k_s: 21,
  iq4_nl: 25,
  iq4_xs: 30,
  bfloat16: 32,
  tq2_0: 37,
  mxfp4: 38,
};

/** That of the scheme that was asked for, or else of the type that most of the layers' weights have. */
export function fileTypeOf(tensors: readonly TensorHeader[], history: readonly ModeRecord[]): number {
  const asked = history.findLast(({ mode }) => mode === "quantize")?.config;
  const counts = new Map<string, number>();
  for (const { name, type, shape } of tensors) {
    if (name.startsWith("blk.")) counts.set(type, (counts.get(type) ?? 0) + elementCount(shape));
  }
  const [[commonest]] = [...counts].sort(([, a], [, b]) => b - a);
  return FILE_TYPES[String(isObject(asked) && asked.scheme)] ?? FILE_TYPES[commonest];
}
