/** A whole language model as one graph, with the inputs and outputs that transformers.js expects of a decoder. */
import { UnsupportedError } from "../../core/errors.js";
import { attentionShapeOf, MASKED, ROTARY, rotaryEmbedding, SELF_ATTENTION, sees } from "../../graph/attention.js";
import { GraphBuilder } from "../../graph/builder.js";
import type { Graph, Node, ValueType } from "../../graph/graph.js";
import { ONNX_TYPES } from "../../graph/proto.js";
import { EMBEDDING_WEIGHT, type LanguageModel } from "../../model/language-model.js";
import { HIDDEN, OUTPUT, POSITIONS, type SubBlock } from "../../model/sub-block.js";
import { floatDTypeOf, floatSource, type Weight } from "../../model/weight.js";
import { byteLength, type TensorSource } from "../../tensor/tensor.js";
import { MATMUL_NBITS, toMatMulNBits } from "./matmul-nbits.js";

export interface Decoder {
  graph: Graph;
  initializers: Map<string, TensorSource>;
}

/**
 * 16-bit weights stay 16-bit in the file, and ONNX Runtime widens them once, as it loads. It limits the size of what
 * it folds so, and would widen a larger tensor at every step; those are written in float32.
 */
const MAX_FOLDED_BYTES = 1 << 29;

const TOKENS: ValueType = { dtype: "int64", shape: ["batch_size", "sequence_length"] };

class DecoderBuilder extends GraphBuilder {
  readonly initializers = new Map<string, TensorSource>();
  readonly ids = this.input("input_ids", TOKENS);
  private readonly mask = this.input("attention_mask", {
    dtype: "int64",
    shape: ["batch_size", "total_sequence_length"],
  });
  private readonly positions = this.input("position_ids", TOKENS);
  private readonly names = new Map<Weight, string>();

  /** The weight in a float type. One that two layers share is stored once. */
  stored(name: string, weight: Weight): string {
    const known = this.names.get(weight);
    if (known) return known;
    const foldable = byteLength({ dtype: "float32", shape: weight.shape }) <= MAX_FOLDED_BYTES;
    const narrow = foldable && weight.encoding.kind === "float" && weight.shape.length > 1;
    this.initializers.set(name, floatSource(weight, narrow ? floatDTypeOf(weight) : "float32"));
    this.names.set(weight, name);
    return name;
  }

  /** `value` in float32, where it has the type of the initializer `like`. */
  widened(value: string, like = value): string {
    return this.initializers.get(like)?.dtype === "float32"
      ? value
      : this.op("Cast", [value], { to: ONNX_TYPES.float32 });
  }

  /** Appends a sub-block. Here `hidden` is `[batch, sequence, hiddenSize]`. */
  append(part: SubBlock, prefix: string, layer: number, hidden: string): string {
    const matrices = new Map<string, Weight>();
    const bind = (input: string): string => {
      if (input === HIDDEN) return hidden;
      if (input === POSITIONS) return this.positions;
      const [name, weight] = [prefix + input, part.weights[input]];
      if (weight.shape.length === 1) return this.stored(name, weight);
      matrices.set(name, weight);
      return name;
    };
    const rewrite = (node: Node): string[] | undefined => {
      if (node.op === ROTARY) return [rotaryEmbedding(this, node, node.inputs[0])];
      if (node.op === SELF_ATTENTION) return [this.attention(node, layer)];
      const matrix = matrices.get(node.inputs[1]);
      return node.op === "Gemm" && matrix ? [this.linear(node, matrix)] : undefined;
    };
    return this.inline(part.graph, bind, rewrite)(OUTPUT);
  }

  private linear({ inputs: [x, name, bias] }: Node, weight: Weight): string {
    let product: string;
    if (weight.encoding.kind === "int") {
      const { attributes, tensors } = toMatMulNBits(name, weight, weight.encoding);
      for (const [suffix, source] of Object.entries(tensors)) this.initializers.set(name + suffix, source);
      product = this.op(MATMUL_NBITS, [x, ...Object.keys(tensors).map((suffix) => name + suffix)], attributes);
    } else {
      product = this.op("MatMul", [
        x,
        this.op("Transpose", [this.widened(this.stored(name, weight))], { perm: [1, 0] }),
      ]);
    }
    return bias ? this.op("Add", [product, bias]) : product;
  }

  private attention(node: Node, layer: number): string {
    const { heads, kvHeads, headDim, window } = attentionShapeOf(node);
    if (headDim % 8) {
      throw new UnsupportedError(
        `The onnx export needs a head_dim that is a multiple of 8, and this model's is ${headDim}. Use export=[hf].`,
      );
    }
    const cache = (length: string): ValueType => ({
      dtype: "float32",
      shape: ["batch_size", kvHeads, length, headDim],
    });
    const past = ["key", "value"].map((kind) =>
      this.input(`past_key_values.${layer}.${kind}`, cache("past_sequence_length")),
    );
    // Every row counts as full, and the bias hides the padding: the operator's own lengths allow it only on the right.
    const int32 = (value: string): string => this.op("Cast", [value], { to: ONNX_TYPES.int32 });
    const total = this.once("total", () => int32(this.length(this.mask)));
    const lastSlots = this.once("last slots", () => {
      const last = this.op("Sub", [this.length(this.mask), this.int(1)]);
      return int32(this.op("Expand", [last, this.op("Shape", [this.mask], { end: 1 })]));
    });
    const inputs = [...node.inputs.slice(0, 3), ...past, lastSlots, total, "", "", "", this.attentionBias(window)];
    const [output, keys, values] = this.multi("com.microsoft.GroupQueryAttention", inputs, 3, {
      num_heads: heads,
      kv_num_heads: kvHeads,
    });
    this.output(`present.${layer}.key`, keys, cache("total_sequence_length"));
    this.output(`present.${layer}.value`, values, cache("total_sequence_length"));
    return output;
  }

  /** `[batch, 1, sequence, total]`: hides padding, and keys outside the window. */
  private attentionBias(window: number | undefined): string {
    return this.once(`bias ${window}`, () => {
      const total = this.length(this.mask);
      const slots = (first: string): string => this.op("Range", [first, total, this.int(1)]);
      const queries = this.op("Unsqueeze", [slots(this.op("Sub", [total, this.length(this.ids)])), this.int([1])]);
      const real = this.op("Unsqueeze", [this.op("Cast", [this.mask], { to: ONNX_TYPES.bool }), this.int([1, 2])]);
      const visible = this.op("And", [real, sees(this, queries, slots(this.int(0)), window)]);
      return this.op("Where", [visible, this.float(0), this.float(MASKED)]);
    });
  }

  private length(tokens: string): string {
    return this.once(`length ${tokens}`, () => this.op("Gather", [this.op("Shape", [tokens]), this.int(1)]));
  }
}

export function buildDecoder(model: LanguageModel): Decoder {
  const g = new DecoderBuilder();
  const keep = g.input("num_logits_to_keep", { dtype: "int64", shape: [] });
  const logitsType: ValueType = { dtype: "float32", shape: ["batch_size", "kept_length", model.head.spec.vocabSize] };
  g.output("logits", "logits", logitsType);

  const table = g.stored(EMBEDDING_WEIGHT, model.embedding);
  let hidden = g.widened(g.op("Gather", [table, g.ids]), table);
  for (const [layer, { prefix, parts }] of model.blocks.entries()) {
    for (const part of parts) hidden = g.append(part, prefix, layer, hidden);
  }
  // Keeping 0 keeps all, as a slice from −0 starts at the beginning.
  const first = g.op("Unsqueeze", [g.op("Neg", [keep]), g.int([0])]);
  const kept = g.op("Slice", [hidden, first, g.int([2 ** 31 - 1]), g.int([1])]);
  g.output("logits", g.append(model.head, "", model.blocks.length, kept), logitsType);
  return { graph: g.build(), initializers: g.initializers };
}
