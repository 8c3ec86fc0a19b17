/** Draft models for speculative decoding, as plain data. */
import type { Weight } from "../weight.js";

interface Common {
  readonly hiddenSize: number;
  readonly heads: number;
  readonly kvHeads: number;
  readonly headDim: number;
  readonly ffnSize: number;
  readonly normEpsilon: number;
  readonly ropeTheta: number;
  /** The target's. */
  readonly vocabSize: number;
  /** Where the target's residual stream is read: after so many layers. */
  readonly taps: readonly number[];
  /** How many tokens it was trained to guess in a row. */
  readonly guesses: number;
}

/** arXiv 2503.01840 */
export interface Eagle3Spec extends Common {
  readonly kind: "eagle3";
  /** The target's id for each row of the head. Absent when the head has every token. */
  readonly vocabulary?: readonly number[];
}

/** arXiv 2602.06036. A block is the newest token, and a mask token for each guess. */
export interface DflashSpec extends Common {
  readonly kind: "dflash";
  readonly layers: number;
  readonly maskId: number;
}

export type DraftSpec = Eagle3Spec | DflashSpec;

export interface DraftModel<Spec extends DraftSpec = DraftSpec> {
  readonly spec: Spec;
  /** By their names in a checkpoint. The embedding is the target's, and so is DFlash's head. */
  readonly weights: Readonly<Record<string, Weight>>;
}

export const FUSION_WEIGHT = "fc.weight";

export function layersOf(spec: DraftSpec): number {
  return spec.kind === "dflash" ? spec.layers : 1;
}

export function vocabularyOf(spec: DraftSpec): readonly number[] | undefined {
  return spec.kind === "eagle3" ? spec.vocabulary : undefined;
}

export function headRows(spec: DraftSpec): number {
  return vocabularyOf(spec)?.length ?? spec.vocabSize;
}
