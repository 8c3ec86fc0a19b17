/** What the graphs of both kinds of draft are made of. Each is over one sequence. */
import { MASKED, rotary } from "../../graph/attention.js";
import { plainFrequencies } from "../families/rope.js";
import { OPEN, SubBlockBuilder } from "../sub-blocks/builder.js";
import type { DraftSpec } from "./spec.js";

/** The target's stream at the taps, side by side: `[tokens, taps × hiddenSize]`. */
export const STATES = "states";
/** The places of the tokens from which guessing starts. Each sees what the target computed before its place. */
export const ANCHORS = "anchors";
/** The target's embeddings of the tokens that a draft reads. */
export const EMBEDDED = "embedded";

/** Keys and values. */
export type Memory = readonly [keys: string, values: string];

export class DraftBuilder extends SubBlockBuilder {
  constructor(private readonly draft: DraftSpec) {
    super({ kind: "head", hiddenSize: draft.hiddenSize, normEpsilon: draft.normEpsilon, vocabSize: draft.vocabSize });
  }

  rows(name: string, width = this.draft.hiddenSize): string {
    return this.input(name, { dtype: "float32", shape: ["tokens", width] });
  }

  anchors(): string {
    return this.input(ANCHORS, { dtype: "int64", shape: ["anchors"] });
  }

  /** The positions at these distances from each anchor, anchor after anchor. */
  positionsFrom(offsets: readonly number[]): string {
    const sums = this.op("Add", [this.reshape(this.anchors(), [-1, 1]), this.int(offsets)]);
    return this.reshape(sums, [1, -1]);
  }

  reshape(x: string, shape: readonly number[]): string {
    const open = shape.map((size) => (size > 0 ? size : OPEN));
    return this.shaped(this.op("Reshape", [x, this.int(shape)]), open);
  }

  /** Rows of `width` values, side by side. */
  join(parts: readonly string[], width: number): string {
    return this.shaped(this.op("Concat", parts, { axis: 1 }), [OPEN, parts.length * width]);
  }

  normRows(module: string, x: string): string {
    return this.norm(module, x, this.draft.hiddenSize);
  }

  fused(): string {
    const { hiddenSize, taps } = this.draft;
    const width = taps.length * hiddenSize;
    return this.linear("fc", this.rows(STATES, width), [hiddenSize, width], false);
  }

  queries(layer: number, x: string, positions: string): string {
    return this.rotated(layer, "q", x, this.draft.heads, positions);
  }

  /** `[tokens, kvHeads × headDim]` */
  memory(layer: number, x: string, positions: string): Memory {
    const { kvHeads } = this.draft;
    return [this.rotated(layer, "k", x, kvHeads, positions), this.projected(layer, "v", x, kvHeads)];
  }

  /** From `[tokens, kvHeads × headDim]` to `[kvHeads, tokens, headDim]`. */
  byHead([keys, values]: Memory): Memory {
    const { kvHeads, headDim } = this.draft;
    const turn = (x: string): string => this.swap(this.reshape(x, [-1, kvHeads, headDim]), [1, 0, 2]);
    return [turn(keys), turn(values)];
  }

  /**
   * Attention for `count` queries at each anchor. They see the `shared` keys (by head) before the anchor's place, and
   * all `own.count` keys of that anchor, but never another anchor's.
   */
  attend(queries: string, count: number, shared: Memory, own?: { memory: Memory; count: number }): string {
    const { heads, kvHeads, headDim } = this.draft;
    const [group, rows] = [heads / kvHeads, (count * heads) / kvHeads];
    const times = (a: string, b: string, ...tail: number[]): string =>
      this.shaped(this.op("MatMul", [a, b]), [kvHeads, OPEN, ...tail]);
    const scaled = this.op("Mul", [queries, this.float(headDim ** -0.5)]);
    const split = this.swap(this.reshape(scaled, [-1, kvHeads, group, headDim]), [1, 0, 2, 3]);
    const products = times(this.reshape(split, [kvHeads, -1, headDim]), this.swap(shared[0], [0, 2, 1]), OPEN);
    const length = this.op("Shape", [shared[0]], { start: 1, end: 2 });
    const scores = this.op("Add", [products, this.once(`bias ${rows}`, () => this.biasOf(length, rows))]);
    const byToken = (mixed: string): string =>
      this.reshape(this.swap(this.reshape(mixed, [kvHeads, -1, group, headDim]), [1, 0, 2, 3]), [-1, heads * headDim]);
    if (!own) return byToken(times(this.op("Softmax", [scores], { axis: -1 }), shared[1], headDim));

    const byAnchor = (x: string, perm: number[]): string =>
      this.swap(this.reshape(x, [-1, own.count, kvHeads, headDim]), perm);
    const [keys, values] = [byAnchor(own.memory[0], [2, 0, 3, 1]), byAnchor(own.memory[1], [2, 0, 1, 3])];
    const near = times(this.reshape(split, [kvHeads, -1, rows, headDim]), keys, rows, own.count);
    const all = this.op("Concat", [scores, this.reshape(near, [kvHeads, -1, own.count])], { axis: 2 });
    const shares = this.op("Softmax", [this.shaped(all, [kvHeads, OPEN, OPEN])], { axis: -1 });
    const sizes = this.op("Concat", [length, this.int([own.count])], { axis: 0 });
    const [old, recent] = this.multi("Split", [shares, sizes], 2, { axis: 2 });
    const fromShared = times(this.shaped(old, [kvHeads, OPEN, OPEN]), shared[1], headDim);
    const fromOwn = times(this.reshape(recent, [kvHeads, -1, rows, own.count]), values, rows, headDim);
    return byToken(this.op("Add", [fromShared, this.reshape(fromOwn, [kvHeads, -1, headDim])]));
  }

  /** The rest of a layer, after its attention has given `mixed`. */
  finishLayer(layer: number, residual: string, mixed: string): string {
    const { hiddenSize, heads, headDim, ffnSize } = this.draft;
    const linear = (name: string, x: string, outputs: number, inputs: number): string =>
      this.linear(`layers.${layer}.${name}`, x, [outputs, inputs], false);
    const attended = this.op("Add", [residual, linear("self_attn.o_proj", mixed, hiddenSize, heads * headDim)]);
    const normed = this.normRows(`layers.${layer}.post_attention_layernorm`, attended);
    const [gate, up] = ["gate", "up"].map((name) => linear(`mlp.${name}_proj`, normed, ffnSize, hiddenSize));
    const inner = this.op("Mul", [this.silu(gate), up]);
    return this.op("Add", [attended, linear("mlp.down_proj", inner, hiddenSize, ffnSize)]);
  }

  /** `[anchors × rows, length]`: hides the shared keys from each anchor's place on. */
  private biasOf(length: string, rows: number): string {
    const slots = this.op("Range", [this.int(0), this.op("Squeeze", [length]), this.int(1)]);
    const visible = this.op("Less", [slots, this.reshape(this.anchors(), [-1, 1])]);
    const bias = this.op("Tile", [this.op("Where", [visible, this.float(0), this.float(MASKED)]), this.int([1, rows])]);
    return this.shaped(this.op("Reshape", [bias, this.op("Concat", [this.int([-1]), length], { axis: 0 })]), [
      OPEN,
      OPEN,
    ]);
  }

  private swap(x: string, perm: readonly number[]): string {
    return this.op("Transpose", [x], { perm });
  }

  /** EAGLE-3's attention reads an embedding and a feature side by side. */
  private projected(layer: number, name: string, x: string, heads: number): string {
    const { kind, hiddenSize, headDim } = this.draft;
    const inputs = kind === "eagle3" ? 2 * hiddenSize : hiddenSize;
    return this.linear(`layers.${layer}.self_attn.${name}_proj`, x, [heads * headDim, inputs], false);
  }

  /** DFlash's layers are Qwen3's, with a norm on each head. */
  private rotated(layer: number, name: string, x: string, heads: number, positions: string): string {
    const { kind, headDim, ropeTheta } = this.draft;
    let y = this.projected(layer, name, x, heads);
    if (kind === "dflash") {
      y = this.norm(`layers.${layer}.self_attn.${name}_norm`, this.reshape(y, [-1, headDim]), headDim);
      y = this.reshape(y, [-1, heads * headDim]);
    }
    return rotary(this, y, positions, heads, { frequencies: plainFrequencies(ropeTheta, headDim), scale: 1 });
  }
}
