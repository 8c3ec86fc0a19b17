/** llama.cpp's architectures, and what each of them computes. */
import type { JsonObject } from "../../core/json.js";
import type { ConfigReader } from "../../model/families/config-reader.js";
import type { LanguageModel } from "../../model/language-model.js";
import type { Metadata } from "./container.js";

/** What a file says of a model. */
export interface Described {
  /** The metadata under the architecture's name: `block_count` for `llama.block_count`. */
  readonly keys: ConfigReader;
  /** Whether any layer has this tensor: "attn_q.bias". */
  has(tensor: string): boolean;
}

export interface GgufArchitecture {
  /** For `general.architecture`. */
  readonly name: string;
  /** Those that are written as this architecture, if it is the first that computes the same. */
  readonly families: readonly string[];
  /** Whether it rotates neighbouring channels of a head, where transformers rotates channels half a head apart. */
  readonly interleaved?: true;
  /** Whether each layer has shapes of its own. */
  readonly uneven?: true;
  /** Whether it takes a factor for each rotary frequency, in `rope_freqs`. */
  readonly ropeFactors?: true;
  /** Whether its queries must be as wide as the residual stream. */
  readonly squareAttention?: true;
  /** Its own keys, without its name before them. */
  keys?(model: LanguageModel): Metadata;
  /** The family of a file, and the keys of config.json that are the family's own. */
  config(file: Described): JsonObject & { model_type: string };
}

/** A Llama with biases on q, k and v alone is a Qwen2. */
function llamaConfig({ has }: Described): ReturnType<GgufArchitecture["config"]> {
  if (has("attn_q.bias") && !has("attn_output.bias")) return { model_type: "qwen2" };
  return { model_type: "llama", attention_bias: has("attn_q.bias"), mlp_bias: has("ffn_down.bias") };
}

const LLAMA_LIKE = { families: ["llama", "mistral", "qwen2"], interleaved: true, ropeFactors: true } as const;

export const ARCHITECTURES: readonly GgufArchitecture[] = [
  { name: "qwen2", families: ["qwen2"], squareAttention: true, config: () => ({ model_type: "qwen2" }) },
  { name: "qwen3", families: ["qwen3"], config: () => ({ model_type: "qwen3" }) },
  { name: "llama", ...LLAMA_LIKE, config: llamaConfig },
  { name: "deci", ...LLAMA_LIKE, uneven: true, config: llamaConfig },
];
