/** Rotary scaling, between config.json's parameters and GGUF's keys and tensors. */
import type { JsonObject } from "../../core/json.js";
import type { Rope } from "../../graph/attention.js";
import type { ConfigReader } from "../../model/families/config-reader.js";
import { ropeParameters, ropeType } from "../../model/families/rope.js";
import type { Described, Hyperparameters, Subject } from "./architectures/architecture.js";
import type { Metadata } from "./container.js";

export const FACTORS_TENSOR = "rope_freqs.weight";

/** Llama 3's. Only the ratios of its three lengths matter, so any other would do. */
const ORIGINAL_LENGTH = 8192;
const [USUAL_LOW, USUAL_HIGH] = [1, 4];

const baseFrequencies = (theta: number, pairs: number): number[] =>
  Array.from({ length: pairs }, (_, i) => theta ** (-i / pairs));

/** What YaRN multiplies the sines and cosines by, unless told otherwise. */
const yarnGain = (factor: number): number => (factor <= 1 ? 1 : 1 + 0.1 * Math.log(factor));

/** @param parameters those of `config` that `rope` was made from */
export function describeRope(
  config: ConfigReader,
  parameters: ConfigReader,
  theta: number,
  rope: Rope,
): Hyperparameters {
  const type = ropeType(parameters);
  const pairs = rope.frequencies.length;
  const factors = baseFrequencies(theta, pairs).map((frequency, i) => frequency / rope.frequencies[i]);
  const keys: Metadata = { "rope.dimension_count": 2 * pairs, "rope.freq_base": { float32: theta } };
  if (type === "default") return { keys };
  if (type !== "linear" && type !== "yarn") return { keys, tensors: { [FACTORS_TENSOR]: factors } };

  const factor = parameters.number("factor", factors[pairs - 1]);
  Object.assign(keys, { "rope.scaling.type": type, "rope.scaling.factor": { float32: factor } });
  if (type === "yarn") {
    const key = "original_max_position_embeddings";
    const given = [config, parameters].find((section) => section.has(key));
    keys["rope.scaling.original_context_length"] = given?.size(key) ?? config.size("max_position_embeddings");
    if (rope.scale !== yarnGain(factor)) keys["rope.scaling.attn_factor"] = { float32: rope.scale / yarnGain(factor) };
  }
  return { keys };
}

/** For a family with one rotation. `more` keys are passed through. */
export function describeUsualRope(
  { config, attention: { rope }, model }: Subject,
  more: Metadata = {},
): Hyperparameters {
  const parameters = ropeParameters(config);
  const theta = parameters.number(
    "rope_theta",
    config.number("rope_theta", model.origin.family === "mixtral" ? 1e6 : 1e4),
  );
  const { keys, tensors } = describeRope(config, parameters, theta, rope);
  return { keys: { ...keys, ...more }, tensors };
}

/**
 * The parameters of Llama 3's scaling that give these factors, if any do. The share of a frequency that is kept rises
 * in a straight line with its turns, from 0 at `low` to 1 at `high`, and no two neighbours lie on a steeper line.
 */
function fitLlama3(factors: readonly number[], theta: number): JsonObject | undefined {
  const factor = Math.max(...factors);
  const turns = baseFrequencies(theta, factors.length).map(
    (frequency) => (ORIGINAL_LENGTH * frequency) / (2 * Math.PI),
  );
  const kept = factors.map((own) => (factor / own - 1) / (factor - 1));
  const lines = kept.slice(1).map((share, i) => {
    const span = (turns[i] - turns[i + 1]) / (kept[i] - share);
    return [turns[i + 1] - share * span, turns[i + 1] + (1 - share) * span];
  });
  const fits = ([low, high]: number[]): boolean =>
    low >= 0 &&
    turns.every((own, i) => {
      const share = Math.min(1, Math.max(0, (own - low) / (high - low)));
      return Math.abs(factors[i] * (share + (1 - share) / factor) - 1) < 2e-5;
    });
  const found = [[USUAL_LOW, USUAL_HIGH], ...lines].find(fits);
  return (
    found && {
      rope_type: "llama3",
      factor: Number(factor.toPrecision(6)),
      low_freq_factor: found[0],
      high_freq_factor: found[1],
      original_max_position_embeddings: ORIGINAL_LENGTH,
    }
  );
}

/** The `rope_parameters` of config.json. */
export function deriveRope({ keys, tensors }: Described, rotated: number): JsonObject {
  keys.requireNeutral({ "rope.dimension_count": rotated });
  const theta = keys.number("rope.freq_base", 10_000);
  const type = keys.text("rope.scaling.type", "linear");
  const factor = (type !== "none" && keys.number("rope.scaling.factor", keys.number("rope.scale_linear", 1))) || 1;
  const gain = keys.number("rope.scaling.attn_factor", 1);
  const factors = tensors[FACTORS_TENSOR];
  if (!["none", "linear", "yarn"].includes(type)) keys.refuse("rope.scaling.type");
  if (type === "yarn" && !factors) {
    return {
      rope_type: "yarn",
      rope_theta: theta,
      factor,
      original_max_position_embeddings: keys.size("rope.scaling.original_context_length", keys.size("context_length")),
      attention_factor: gain === 1 ? undefined : gain * yarnGain(factor),
    };
  }
  if (gain !== 1) keys.refuse("rope.scaling.attn_factor");
  if (!factors?.some((own) => Math.abs(own - 1) > 1e-5)) {
    return { rope_theta: theta, ...(factor === 1 ? { rope_type: "default" } : { rope_type: "linear", factor }) };
  }
  const fitted = factor === 1 ? fitLlama3(factors, theta) : undefined;
  return fitted
    ? { ...fitted, rope_theta: theta }
    : keys.refuse(
        "rope.freq_base",
        `Its ${FACTORS_TENSOR} are not those of Llama 3's scaling, the only ones it reads.`,
      );
}
