/** Plain data from which a sub-block's graph and its weights' shapes follow. */
import type { AttentionShape, Rope } from "../../graph/attention.js";
import type { ScanShape } from "../../graph/state-space.js";

export interface Normed {
  readonly hiddenSize: number;
  readonly normEpsilon: number;
  /** Every norm's gain is this plus its weight. Absent: 0. */
  readonly normOffset?: number;
  /** A second norm stands between the closing layer and the residual stream. */
  readonly postNorm?: boolean;
  /**
   * The architecture multiplies its embeddings by √hiddenSize. The stream here is that one divided by the factor, so
   * that it starts as the table's rows in every family: the norms' epsilon and gains make up for it. Needs `postNorm`.
   */
  readonly scaledEmbedding?: boolean;
}

export interface AttentionSpec extends Normed, AttentionShape {
  readonly kind: "attention";
  /** With no frequencies, nothing is rotated. */
  readonly rope: Rope;
  readonly qkvBias: boolean;
  readonly outputBias: boolean;
  /** RMS norm over each query and key head, before the rotation. */
  readonly qkNorm: boolean;
  /** Multiplies the scores. Absent: 1/√headDim. */
  readonly scoreScale?: number;
  /** Each head has a learned score that takes part in the softmax, and has no value. */
  readonly sinks?: boolean;
}

/** `relu2` has no gate. `clamped-swiglu` is gpt-oss's. */
export type Activation = "geglu" | "relu2" | "clamped-swiglu";

export interface FfnSpec extends Normed {
  readonly kind: "ffn";
  readonly width: number;
  readonly bias: boolean;
  /** Absent: SwiGLU. */
  readonly activation?: Activation;
}

/** From the router's logits to the weights of the chosen experts. */
export interface Routing {
  /** With `sigmoid`, a bias of its own takes part in the choice but not in the weights. */
  readonly scores: "softmax" | "sigmoid";
  /** Whether the chosen scores are made to sum to 1, before `scale`. */
  readonly normalize: boolean;
  readonly scale: number;
}

/** A mixture of experts, in the place of an FFN. `width` is each expert's, and `bias` is the router's too. */
export interface MoeSpec extends Omit<FfnSpec, "kind"> {
  readonly kind: "moe";
  readonly experts: number;
  readonly perToken: number;
  readonly routing: Routing;
  /** Of one more FFN, which every token goes through. */
  readonly sharedWidth?: number;
}

/** Mamba-2, in the place of an attention. */
export interface MambaSpec extends Normed, ScanShape {
  readonly kind: "mamba";
  readonly kernel: number;
  readonly bias: boolean;
  readonly convBias: boolean;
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

export type SubBlockSpec = LayerSpec | HeadSpec;
export type LayerSpec = AttentionSpec | FfnSpec | MoeSpec | MambaSpec | LinearSpec;

export function roleOf(spec: SubBlockSpec): Role | "head" {
  if (spec.kind === "linear") return spec.role;
  return spec.kind === "moe" ? "ffn" : spec.kind === "mamba" ? "attention" : spec.kind;
}

export function linearSpec(role: Role, like: Normed): LinearSpec {
  const { hiddenSize, normEpsilon, normOffset, postNorm, scaledEmbedding } = like;
  return {
    kind: "linear",
    role,
    hiddenSize,
    normEpsilon,
    ...(normOffset && { normOffset }),
    ...(postNorm && { postNorm }),
    ...(scaledEmbedding && { scaledEmbedding }),
  };
}
