import { GraphBuilder } from "../../graph/builder.js";
import type { Graph } from "../../graph/graph.js";
import type { Shape } from "../../tensor/tensor.js";
import { type Normed, roleOf, type SubBlockSpec } from "./specs.js";

/** Every sub-block's graph maps `hidden` (`[tokens, hiddenSize]`) to `output`, and may read `positions`. */
export const HIDDEN = "hidden";
export const POSITIONS = "positions";
export const OUTPUT = "output";

/** Where one routed expert sits in the graph of its sub-block. */
export interface ExpertPlace {
  readonly index: number;
  readonly perToken: number;
  /** The normalized stream, and the expert's rows of it. */
  readonly stream: string;
  readonly entry: string;
}

/** Linear layers that read one value. They share a Hessian, and servers fuse them into one product. */
export interface Site {
  /** The value `[tokens, in]` that the layers read. */
  readonly input: string;
  /** Each has the weight `${layer}.weight` (`[out, in]`), and perhaps `${layer}.bias`. */
  readonly layers: readonly string[];
  /** Whether this is one layer whose result, added to `hidden`, is the sub-block's output. */
  readonly residual: boolean;
  /** Of a routed expert's last layer. `input` has only that expert's tokens, perhaps none: see `siteInputs`. */
  readonly expert?: ExpertPlace;
}

/** A norm whose gain is `offset` plus the weight of that name. */
export interface Norm {
  readonly weight: string;
  readonly offset: number;
}

/** How a sub-block meets the residual stream. */
export interface Ports {
  /** The norm that the stream goes through first. Its output is the first site's input. */
  readonly norm: Norm;
  /** Every layer that reads that norm's output: the first site's, and a router and a shared expert's too. */
  readonly readers: readonly string[];
  /** The layers whose outputs are in the stream's channels: one, or one for each expert. The head has none. */
  readonly writers: readonly string[];
  /** The norm between the writers and the stream, if there is one. No site is `residual` then. */
  readonly postNorm?: Norm;
}

/** In a declared shape, a size that is known only at run time. */
export const OPEN = Number.NaN;

/** The modules of the norms before and after the sub-block. */
function normModules(spec: SubBlockSpec): [before: string, after?: string] {
  const role = roleOf(spec);
  if (role === "head") return ["model.norm"];
  if (!spec.postNorm) return [role === "attention" ? "input_layernorm" : "post_attention_layernorm"];
  return role === "attention"
    ? ["input_layernorm", "post_attention_layernorm"]
    : ["pre_feedforward_layernorm", "post_feedforward_layernorm"];
}

/** What the architecture's own stream is, over the one in these graphs. */
export function streamScale({ scaledEmbedding, hiddenSize }: Normed): number {
  return scaledEmbedding ? Math.sqrt(hiddenSize) : 1;
}

export class SubBlockBuilder extends GraphBuilder {
  readonly shapes = new Map<string, Shape>();
  readonly sites: Site[] = [];
  readonly readers: string[] = [];
  readonly writers: string[] = [];
  readonly hidden: string;
  private readonly declared = new Map<string, Shape>();

  constructor(private readonly spec: SubBlockSpec) {
    super();
    this.hidden = this.input(HIDDEN, { dtype: "float32", shape: ["tokens", spec.hiddenSize] });
  }

  positions(): string {
    return this.input(POSITIONS, { dtype: "int64", shape: ["sequences", "length"] });
  }

  norm(module: string, x: string, size: number, epsilon = this.spec.normEpsilon, factor = 1): string {
    let gain = this.weight(`${module}.weight`, [size]);
    if (this.spec.normOffset) gain = this.op("Add", [gain, this.float(this.spec.normOffset)]);
    if (factor !== 1) gain = this.op("Mul", [gain, this.float(factor)]);
    return this.op("RMSNormalization", [x, gain], { axis: -1, epsilon: { float: epsilon } });
  }

  /** The norm of the residual stream. */
  normed(): string {
    const { spec } = this;
    const epsilon = spec.normEpsilon / streamScale(spec) ** 2;
    return this.once("normed", () => this.norm(normModules(spec)[0], this.hidden, spec.hiddenSize, epsilon));
  }

  /** A site on the normalized stream, with one linear layer for each entry of `widths`. */
  project(widths: Record<string, number>, bias: boolean): string[] {
    const input = this.normed();
    this.sites.push({ input, layers: Object.keys(widths), residual: false });
    this.readers.push(...Object.keys(widths));
    return Object.entries(widths).map(([layer, width]) =>
      this.linear(layer, input, [width, this.spec.hiddenSize], bias),
    );
  }

  /** The linear layer that ends the sub-block, and its addition to the residual stream. */
  close(layer: string, input: string, width: number, bias: boolean): void {
    this.finish(this.write({ input, layers: [layer], residual: !this.spec.postNorm }, width, bias));
  }

  /** A site of one layer, whose outputs are the stream's channels. */
  write(site: Site, width: number, bias: boolean): string {
    this.sites.push(site);
    this.writers.push(site.layers[0]);
    return this.linear(site.layers[0], site.input, [this.spec.hiddenSize, width], bias);
  }

  /** Adds `update` to the residual stream. */
  finish(update: string): void {
    const { spec } = this;
    const [, after] = normModules(spec);
    const added = after ? this.norm(after, update, spec.hiddenSize, spec.normEpsilon, 1 / streamScale(spec)) : update;
    const shape = ["tokens", spec.hiddenSize];
    this.output(OUTPUT, this.op("Add", [this.hidden, added], {}, OUTPUT), { dtype: "float32", shape });
  }

  linear(layer: string, x: string, shape: Shape, bias: boolean): string {
    const inputs = [x, this.weight(`${layer}.weight`, shape)];
    if (bias) inputs.push(this.weight(`${layer}.bias`, [shape[0]]));
    return this.op("Gemm", inputs, { transB: 1 });
  }

  weight(name: string, shape: Shape): string {
    this.shapes.set(name, shape);
    return this.input(name, { dtype: "float32", shape });
  }

  /** Tells autodiff the shape of a value that it cannot infer. */
  shaped(value: string, shape: Shape): string {
    this.declared.set(value, shape);
    return value;
  }

  silu(x: string): string {
    return this.op("Mul", [x, this.op("Sigmoid", [x])]);
  }

  ports(): Ports {
    const [norm, postNorm] = normModules(this.spec).map((module) => ({
      weight: `${module}.weight`,
      offset: this.spec.normOffset ?? 0,
    }));
    return { norm, readers: this.readers, writers: this.writers, ...(postNorm && { postNorm }) };
  }

  override build(): Graph {
    return { ...super.build(), shapes: this.declared };
  }
}
