/** A whole language model as one graph, with the inputs and outputs that transformers.js expects of a decoder. */
import { isDeepStrictEqual } from "node:util";
import { UnsupportedError } from "../../core/errors.js";
import { attentionShapeOf, MASKED, ROTARY, rotaryEmbedding, SELF_ATTENTION, sees } from "../../graph/attention.js";
import { GraphBuilder } from "../../graph/builder.js";
import type { Graph, Node, ValueType } from "../../graph/graph.js";
import { ONNX_TYPES } from "../../graph/proto.js";
import { EMBEDDING_WEIGHT, HEAD_WEIGHT, type LanguageModel } from "../../model/language-model.js";
import { weightsOf } from "../../model/model.js";
import { HIDDEN, OUTPUT, POSITIONS, type SubBlock } from "../../model/sub-block.js";
import { floatDTypeOf, floatSource, type Weight } from "../../model/weight.js";
import type { IntFormat } from "../../tensor/quantized.js";
import { byteLength, type FloatDType, type TensorSource } from "../../tensor/tensor.js";
import type { ExportOptions } from "../exporter.js";
import { cannotHold } from "../pairs.js";
import { requireOnnxFamily } from "./families.js";
import { MATMUL_NBITS, type MatMulNBits, stackedMatMulNBits, toMatMulNBits } from "./matmul-nbits.js";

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

/** Added to a masked score in float16, where the usual number would be infinite. */
const MASKED_HALF = -3e4;

/** MatMulNBits' accuracy level at which it rounds each block of its input to int8. */
const INT8_LEVEL = 4;

type Packed = MatMulNBits & { inputs: string[] };

/** Between two products in float16, these stay in it. */
const HALF_OPERATORS = new Set(["Mul", "Sigmoid"]);

/**
 * Values are float32 unless they are said to be narrow. In a float16 model the products, the attention and the cache
 * are narrow, while the residual stream, the norms and the rotation are not: a channel of 300 has no square in float16.
 */
class DecoderBuilder extends GraphBuilder {
  readonly initializers = new Map<string, TensorSource>();
  readonly ids = this.input("input_ids", TOKENS);
  private readonly mask = this.input("attention_mask", {
    dtype: "int64",
    shape: ["batch_size", "total_sequence_length"],
  });
  private readonly positions = this.input("position_ids", TOKENS);
  private readonly names = new Map<Weight, string>();

  private readonly packedWeights = new Map<Weight, Packed>();
  /** For a value that was widened, what it was widened from. */
  private readonly narrowForms = new Map<string, string>();

  /** @param dtype of the products */
  constructor(
    private readonly dtype: "float32" | "float16",
    private readonly inInt8: boolean,
  ) {
    super();
  }

  private narrow(value: string): string {
    if (this.dtype === "float32") return value;
    return (
      this.narrowForms.get(value) ??
      this.once(`narrow ${value}`, () => this.op("Cast", [value], { to: ONNX_TYPES.float16 }))
    );
  }

  private wide(value: string, from: FloatDType = this.dtype): string {
    if (from === "float32") return value;
    const result = this.op("Cast", [value], { to: ONNX_TYPES.float32 });
    if (from === this.dtype) this.narrowForms.set(result, value);
    return result;
  }

  /** The weight in a float type. One that two layers share is stored once. */
  private stored(name: string, weight: Weight, multiplied = true): [name: string, dtype: FloatDType] {
    const foldable = !multiplied || byteLength({ dtype: "float32", shape: weight.shape }) <= MAX_FOLDED_BYTES;
    const asMatrix = this.dtype === "float32" && foldable ? floatDTypeOf(weight) : this.dtype;
    const dtype = weight.shape.length > 1 ? asMatrix : "float32";
    const own = this.names.get(weight) ?? name;
    this.initializers.set(own, floatSource(weight, dtype));
    this.names.set(weight, own);
    return [own, dtype];
  }

  /** Likewise, a quantized weight. */
  private packed(name: string, weight: Weight, format: IntFormat): Packed {
    const packed = this.packedWeights.get(weight) ?? this.store(name, toMatMulNBits(name, weight, format, this.dtype));
    this.packedWeights.set(weight, packed);
    return packed;
  }

  private store(name: string, packed: MatMulNBits): Packed {
    for (const [suffix, source] of Object.entries(packed.tensors)) this.initializers.set(name + suffix, source);
    return { ...packed, inputs: Object.keys(packed.tensors).map((suffix) => name + suffix) };
  }

  private packedProduct(x: string, { attributes, inputs }: Packed): string {
    const level = this.inInt8 ? { accuracy_level: INT8_LEVEL } : undefined;
    return this.op(MATMUL_NBITS, [this.narrow(x), ...inputs], { ...attributes, ...level });
  }

  /** The products of layers that read `x`, from one node. Undefined unless they are several, in one integer format. */
  private fusedProducts(x: string, layers: readonly [name: string, weight: Weight][]): string[] | undefined {
    const [[first, { encoding }]] = layers;
    const alike = layers.every(([, weight]) => isDeepStrictEqual(weight.encoding, encoding));
    if (layers.length < 2 || encoding.kind !== "int" || !alike) return undefined;
    const stacked = stackedMatMulNBits(
      layers.map(([name, weight]) => toMatMulNBits(name, weight, encoding, this.dtype)),
    );
    const product = this.packedProduct(x, this.store(`${first}_fused`, stacked));
    const widths = this.int(layers.map(([, { shape }]) => shape[0]));
    return this.multi("Split", [product, widths], layers.length, { axis: -1 });
  }

  embed(table: Weight, tied: boolean): string {
    if (table.encoding.kind !== "int") {
      const [name, dtype] = this.stored(EMBEDDING_WEIGHT, table, tied);
      return this.wide(this.op("Gather", [name, this.ids]), dtype);
    }
    const { attributes, inputs } = this.packed(EMBEDDING_WEIGHT, table, table.encoding);
    const [{ K, N, bits, block_size }, [codes, ...grid]] = [attributes, inputs];
    const rows = this.op("Reshape", [codes, this.int([N, -1])]);
    const settings = { bits, block_size, gather_axis: 0, quantize_axis: 1 };
    const found = this.op("com.microsoft.GatherBlockQuantized", [rows, this.ids, ...grid], settings);
    return this.wide(K % block_size ? this.op("Slice", [found, this.int([0]), this.int([K]), this.int([2])]) : found);
  }

  /** Appends a sub-block. Here `hidden` is `[batch, sequence, hiddenSize]`. */
  append(part: SubBlock, prefix: string, layer: number, hidden: string): string {
    const matrices = new Map<string, Weight>();
    const bind = (input: string): string => {
      if (input === HIDDEN) return hidden;
      if (input === POSITIONS) return this.positions;
      const [name, weight] = [prefix + input, part.weights[input]];
      if (weight.shape.length === 1) return this.stored(name, weight)[0];
      matrices.set(name, weight);
      return name;
    };
    // Experts share a site too, but each reads its own rows.
    const readers = part.spec.kind === "moe" ? [] : part.sites[0].layers;
    const shared = readers.map((own): [string, Weight] => [`${prefix}${own}.weight`, part.weights[`${own}.weight`]]);
    let fused: string[] | undefined;
    const rewrite = (node: Node): string[] | undefined => {
      if (node.op === ROTARY) return [rotaryEmbedding(this, node, node.inputs[0])];
      if (node.op === SELF_ATTENTION) return [this.attention(node, layer)];
      if (HALF_OPERATORS.has(node.op) && node.inputs.every((input) => this.narrowForms.has(input)))
        return [
          this.wide(
            this.op(
              node.op,
              node.inputs.map((input) => this.narrow(input)),
            ),
          ),
        ];
      const [x, name, bias] = node.inputs;
      const matrix = matrices.get(name);
      if (node.op !== "Gemm" || !matrix) return undefined;
      const place = shared.findIndex(([own]) => own === name);
      if (place === 0) fused = this.fusedProducts(x, shared);
      const product = fused?.[place] ?? this.product(x, name, matrix);
      return [this.wide(bias ? this.op("Add", [product, this.narrow(bias)]) : product)];
    };
    return this.inline(part.graph, bind, rewrite)(OUTPUT);
  }

  private product(x: string, name: string, weight: Weight): string {
    if (weight.encoding.kind === "int") return this.packedProduct(x, this.packed(name, weight, weight.encoding));
    const [matrix, dtype] = this.stored(name, weight);
    const transposed = this.op("Transpose", [dtype === this.dtype ? matrix : this.wide(matrix, dtype)], {
      perm: [1, 0],
    });
    return this.op("MatMul", [this.narrow(x), transposed]);
  }

  private attention(node: Node, layer: number): string {
    const { heads, kvHeads, headDim, window } = attentionShapeOf(node);
    if (headDim % 8) {
      throw new UnsupportedError(
        `The onnx export needs a head_dim that is a multiple of 8, and this model's is ${headDim}. Use export=[hf].`,
      );
    }
    const cache = (length: string): ValueType => ({
      dtype: this.dtype,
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
    const [q, k, v, ...sinks] = node.inputs.toSpliced(3, 1).map((value) => this.narrow(value));
    const inputs = [q, k, v, ...past, lastSlots, total, "", "", "", this.attentionBias(window), ...sinks];
    const [output, keys, values] = this.multi("com.microsoft.GroupQueryAttention", inputs, 3, {
      num_heads: heads,
      kv_num_heads: kvHeads,
    });
    this.output(`present.${layer}.key`, keys, cache("total_sequence_length"));
    this.output(`present.${layer}.value`, values, cache("total_sequence_length"));
    return this.wide(output);
  }

  /** `[batch, 1, sequence, total]`: hides padding, and keys outside the window. */
  private attentionBias(window: number | undefined): string {
    return this.once(`bias ${window}`, () => {
      const total = this.length(this.mask);
      const slots = (first: string): string => this.op("Range", [first, total, this.int(1)]);
      const queries = this.op("Unsqueeze", [slots(this.op("Sub", [total, this.length(this.ids)])), this.int([1])]);
      const real = this.op("Unsqueeze", [this.op("Cast", [this.mask], { to: ONNX_TYPES.bool }), this.int([1, 2])]);
      const visible = this.op("And", [real, sees(this, queries, slots(this.int(0)), window)]);
      return this.narrow(
        this.op("Where", [visible, this.float(0), this.float(this.dtype === "float16" ? MASKED_HALF : MASKED)]),
      );
    });
  }

  private length(tokens: string): string {
    return this.once(`length ${tokens}`, () => this.op("Gather", [this.op("Shape", [tokens]), this.int(1)]));
  }
}

export function computesInFloat16(model: LanguageModel): boolean {
  return [...weightsOf(model).values()].some(({ encoding }) => encoding.half);
}

/** The rounding is small only beside that of 4-bit weights, and in a narrow model the products take little of the time. */
function gainsFromInt8(model: LanguageModel): boolean {
  const coarse = [...weightsOf(model).values()].some(({ encoding }) => encoding.kind === "int" && encoding.bits <= 4);
  return coarse && model.head.spec.hiddenSize >= 512 && !computesInFloat16(model);
}

function requireOnnxFormats(model: LanguageModel): void {
  for (const [name, { encoding }] of weightsOf(model)) {
    const widths = name === EMBEDDING_WEIGHT ? [4, 8] : [2, 4, 8];
    const hasKernel = encoding.kind === "float" || (encoding.kind === "int" && widths.includes(encoding.bits));
    if (!hasKernel || encoding.inputs || encoding.cache)
      throw cannotHold("onnx", name.replace(/\.weight$/, ""), encoding);
  }
}

/** Without the casts of values that were only ever read in float16. */
function withoutIdleCasts(graph: Graph): Graph {
  const read = new Set(graph.nodes.flatMap(({ inputs }) => inputs));
  return { ...graph, nodes: graph.nodes.filter(({ op, outputs }) => op !== "Cast" || read.has(outputs[0])) };
}

export function buildDecoder(model: LanguageModel, { onnxProducts = "auto" }: ExportOptions = {}): Decoder {
  requireOnnxFamily(model);
  requireOnnxFormats(model);
  const inInt8 = onnxProducts === "auto" ? gainsFromInt8(model) : onnxProducts === "int8";
  const g = new DecoderBuilder(computesInFloat16(model) ? "float16" : "float32", inInt8);
  const keep = g.input("num_logits_to_keep", { dtype: "int64", shape: [] });
  const logitsType: ValueType = { dtype: "float32", shape: ["batch_size", "kept_length", model.head.spec.vocabSize] };
  g.output("logits", "logits", logitsType);

  let hidden = g.embed(model.embedding, model.head.weights[HEAD_WEIGHT] === model.embedding);
  for (const [layer, { prefix, parts }] of model.blocks.entries()) {
    for (const part of parts) hidden = g.append(part, prefix, layer, hidden);
  }
  // Keeping 0 keeps all, as a slice from −0 starts at the beginning.
  const first = g.op("Unsqueeze", [g.op("Neg", [keep]), g.int([0])]);
  const kept = g.op("Slice", [hidden, first, g.int([2 ** 31 - 1]), g.int([1])]);
  g.output("logits", g.append(model.head, "", model.blocks.length, kept), logitsType);
  return { graph: withoutIdleCasts(g.build()), initializers: g.initializers };
}
