import { rotary, selfAttention } from "../../graph/attention.js";
import type { SubBlockBuilder } from "./builder.js";
import type { AttentionSpec } from "./specs.js";

/** `[heads]` */
export const SINKS = "self_attn.sinks";

export function attention(g: SubBlockBuilder, spec: AttentionSpec): void {
  const { heads, kvHeads, headDim, rope, scoreScale } = spec;
  const positions = g.positions();
  const widths = {
    "self_attn.q_proj": heads * headDim,
    "self_attn.k_proj": kvHeads * headDim,
    "self_attn.v_proj": kvHeads * headDim,
  };
  const [q, k, v] = g.project(widths, spec.qkvBias);
  const normHeads = (module: string, x: string): string => {
    if (!spec.qkNorm) return x;
    const normed = g.norm(module, g.op("Reshape", [x, g.int([-1, headDim])]), headDim);
    return g.op("Reshape", [normed, g.op("Shape", [x])]);
  };
  const rotated = (x: string, count: number): string =>
    rope.frequencies.length > 0 ? rotary(g, x, positions, count, rope) : x;
  let queries = rotated(normHeads("self_attn.q_norm", q), heads);
  if (scoreScale) queries = g.op("Mul", [queries, g.float(scoreScale * Math.sqrt(headDim))]);
  const inputs = [queries, rotated(normHeads("self_attn.k_norm", k), kvHeads), v, positions];
  if (spec.sinks) inputs.push(g.weight(SINKS, [heads]));
  g.close("self_attn.o_proj", selfAttention(g, inputs, spec), heads * headDim, spec.outputBias);
}
