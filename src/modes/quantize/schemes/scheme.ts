import type { LanguageModel } from "../../../model/language-model.js";
import type { Encoding, Weight } from "../../../model/weight.js";
import type { Roundings } from "../../../tensor/codecs/codec.js";
import type { FloatDType } from "../../../tensor/tensor.js";
import type { WidthRule } from "../../width-rule.js";

/** A matrix that a scheme is asked about. */
export interface Layer {
  /** "model.layers.0.mlp.up_proj" */
  readonly name: string;
  /** It may have no values yet. */
  readonly weight: Weight;
  readonly dtype: FloatDType;
  readonly role: "embedding" | "head" | "linear";
  /** A table that stays tied is asked about once, as the head. */
  readonly tied: boolean;
  /** Whether the config names the scheme for this very layer, in an override, `embedding` or `head`. */
  readonly chosen: boolean;
  /** Its place in `model.blocks`; −1 for the embedding and the head. */
  readonly block: number;
  readonly model: LanguageModel;
}

/** `quantize.group_size` and `quantize.symmetric`, as they come out for one layer. */
export interface Grouping {
  readonly groupSize: number | null;
  readonly symmetric: boolean;
}

/** What a name such as w4a16 stands for. */
export interface Scheme {
  /** `note` says why a layer did not get the usual encoding. The plan lists the layers after it. */
  encode(layer: Layer, grouping: Grouping): { encoding: Encoding; note?: string };
  /** What `group_size: auto` means: the largest size that fits, or none. Absent where the scheme fixes its groups. */
  readonly groups?: "auto" | "channel";
  /** What it needs of a layer's inputs. A layer that does not have the required multiple is refused. */
  readonly width?: WidthRule;
  /** Whether the embedding and the head are quantized unless the config says otherwise. */
  readonly quantizesEnds?: boolean;
}

/** The embedding has no input to round, and the head's is left alone. */
export function inputsOf({ role }: Layer, inputs: Roundings["inputs"]): Roundings {
  return inputs && role === "linear" ? { inputs } : {};
}
