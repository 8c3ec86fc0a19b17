import { type AttentionShape, type Rope, rotary, selfAttention } from "../graph/attention.js";
import { GraphBuilder } from "../graph/builder.js";
import type { Shape } from "../tensor/tensor.js";
import type { Part } from "./part.js";
import type { Weight } from "./weight.js";

/** Every sub-block's graph maps `hidden` (`[tokens, hiddenSize]`) to `output`, and may read `positions`. */
export const HIDDEN = "hidden";
export const POSITIONS = "positions";
export const OUTPUT = "output";

interface Normed {
  readonly hiddenSize: number;
  readonly normEpsilon: number;
}

export interface AttentionSpec extends Normed, AttentionShape {
  readonly kind: "attention";
  readonly rope: Rope;
  readonly qkvBias: boolean;
  readonly outputBias: boolean;
  /** RMS norm over each query and key head, before the rotation. */
  readonly qkNorm: boolean;
}

/** SwiGLU. */
export interface FfnSpec extends Normed {
  readonly kind: "ffn";
  readonly width: number;
  readonly bias: boolean;
}

/** The two places in a layer. */
export const ROLES = ["attention", "ffn"] as const;
export type Role = (typeof ROLES)[number];

/** The norm and one square matrix, in the place of an attention or an FFN. */
export interface LinearSpec extends Normed {
  readonly kind: "linear";
  readonly role: Role;
}

/** The final norm and the projection to logits. */
export interface HeadSpec extends Normed {
  readonly kind: "head";
  readonly vocabSize: number;
}

/** Plain data from which a sub-block's graph and its weights' shapes follow. */
export type SubBlockSpec = LayerSpec | HeadSpec;
export type LayerSpec = AttentionSpec | FfnSpec | LinearSpec;

export function roleOf(spec: SubBlockSpec): Role | "head" {
  return spec.kind === "linear" ? spec.role : spec.kind;
}

export function linearSpec(role: Role, { hiddenSize, normEpsilon }: Normed): LinearSpec {
  return { kind: "linear", role, hiddenSize, normEpsilon };
}

/** The modules' names are those of NVIDIA's DeciLM. */
export const LINEAR_MODULES = {
  attention: { norm: "input_layernorm", layer: "self_attn.linear_attn" },
  ffn: { norm: "post_attention_layernorm", layer: "mlp.linear_mlp" },
} as const;

/** Linear layers that read one value. They share a Hessian, and servers fuse them into one product. */
export interface Site {
  /** The value `[tokens, in]` that the layers read. */
  readonly input: string;
  /** Each has the weight `${layer}.weight` (`[out, in]`), and perhaps `${layer}.bias`. */
  readonly layers: readonly string[];
  /** Whether this is one layer whose result, added to `hidden`, is the sub-block's output. */
  readonly residual: boolean;
}

/** An attention, an FFN or the like, in a language model. */
export interface SubBlock<Spec extends SubBlockSpec = SubBlockSpec> extends Part {
  readonly spec: Spec;
  /** In the order in which they run. */
  readonly sites: readonly Site[];
}

/** The site whose layer adds to the residual stream. */
export function closingSite({ sites }: SubBlock): Site {
  return sites[sites.length - 1];
}

/** The weight of `part` that a changed sub-block's weight is stored like. A new matrix goes by the closing layer. */
export function counterpart(part: SubBlock, name: string): Weight {
  return part.weights[name] ?? part.weights[`${closingSite(part).layers[0]}.weight`];
}

class SubBlockBuilder extends GraphBuilder {
  readonly shapes = new Map<string, Shape>();
  readonly sites: Site[] = [];
  readonly hidden: string;

  constructor(private readonly spec: Normed) {
    super();
    this.hidden = this.input(HIDDEN, { dtype: "float32", shape: ["tokens", spec.hiddenSize] });
  }

  norm(module: string, x: string, size: number): string {
    const scale = this.weight(`${module}.weight`, [size]);
    return this.op("RMSNormalization", [x, scale], { axis: -1, epsilon: { float: this.spec.normEpsilon } });
  }

  /** The norm of the residual stream, and then one linear layer for each entry of `widths`. */
  project(norm: string, widths: Record<string, number>, bias: boolean): string[] {
    const { hiddenSize } = this.spec;
    const input = this.norm(norm, this.hidden, hiddenSize);
    this.sites.push({ input, layers: Object.keys(widths), residual: false });
    return Object.entries(widths).map(([layer, width]) => this.linear(layer, input, [width, hiddenSize], bias));
  }

  /** The linear layer that ends the sub-block, and its addition to the residual stream. */
  close(layer: string, input: string, width: number, bias: boolean): void {
    this.sites.push({ input, layers: [layer], residual: true });
    const update = this.linear(layer, input, [this.spec.hiddenSize, width], bias);
    const shape = ["tokens", this.spec.hiddenSize];
    this.output(OUTPUT, this.op("Add", [this.hidden, update], {}, OUTPUT), { dtype: "float32", shape });
  }

  private linear(layer: string, x: string, shape: Shape, bias: boolean): string {
    const inputs = [x, this.weight(`${layer}.weight`, shape)];
    if (bias) inputs.push(this.weight(`${layer}.bias`, [shape[0]]));
    return this.op("Gemm", inputs, { transB: 1 });
  }

  private weight(name: string, shape: Shape): string {
    this.shapes.set(name, shape);
    return this.input(name, { dtype: "float32", shape });
  }
}

function attention(g: SubBlockBuilder, spec: AttentionSpec): void {
  const { heads, kvHeads, headDim } = spec;
  const positions = g.input(POSITIONS, { dtype: "int64", shape: ["sequences", "length"] });
  const widths = {
    "self_attn.q_proj": heads * headDim,
    "self_attn.k_proj": kvHeads * headDim,
    "self_attn.v_proj": kvHeads * headDim,
  };
  const [q, k, v] = g.project("input_layernorm", widths, spec.qkvBias);
  const normHeads = (module: string, x: string): string => {
    if (!spec.qkNorm) return x;
    const normed = g.norm(module, g.op("Reshape", [x, g.int([-1, headDim])]), headDim);
    return g.op("Reshape", [normed, g.op("Shape", [x])]);
  };
  const queries = rotary(g, normHeads("self_attn.q_norm", q), positions, heads, spec.rope);
  const keys = rotary(g, normHeads("self_attn.k_norm", k), positions, kvHeads, spec.rope);
  g.close("self_attn.o_proj", selfAttention(g, [queries, keys, v, positions], spec), heads * headDim, spec.outputBias);
}

function ffn(g: SubBlockBuilder, { width, bias }: FfnSpec): void {
  const [gate, up] = g.project("post_attention_layernorm", { "mlp.gate_proj": width, "mlp.up_proj": width }, bias);
  const silu = g.op("Mul", [gate, g.op("Sigmoid", [gate])]);
  g.close("mlp.down_proj", g.op("Mul", [silu, up]), width, bias);
}

function linear(g: SubBlockBuilder, { role, hiddenSize }: LinearSpec): void {
  const { norm, layer } = LINEAR_MODULES[role];
  g.close(layer, g.norm(norm, g.hidden, hiddenSize), hiddenSize, false);
}

function head(g: SubBlockBuilder, { vocabSize }: HeadSpec): void {
  const [logits] = g.project("model.norm", { lm_head: vocabSize }, false);
  g.output(OUTPUT, logits, { dtype: "float32", shape: ["tokens", vocabSize] });
}

/** Builds the sub-block that `spec` describes, asking `weightFor` for each of its weights. */
export function makeSubBlock<Spec extends SubBlockSpec>(
  spec: Spec,
  weightFor: (name: string, shape: Shape) => Weight,
): SubBlock<Spec> {
  const g = new SubBlockBuilder(spec);
  if (spec.kind === "attention") attention(g, spec);
  else if (spec.kind === "ffn") ffn(g, spec);
  else if (spec.kind === "linear") linear(g, spec);
  else head(g, spec);
  const weights = Object.fromEntries([...g.shapes].map(([name, shape]) => [name, weightFor(name, shape)]));
  return { spec, graph: g.build(), sites: g.sites, weights };
}
