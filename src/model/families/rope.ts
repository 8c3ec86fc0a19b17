import type { Rope } from "../../graph/attention.js";
import type { ConfigReader } from "./config-reader.js";

interface RopeSettings {
  parameters: ConfigReader;
  theta: number;
  /** The context that the model was first trained on. */
  originalLength: number;
  contextLength: number;
}

type Scaling = (frequencies: number[], settings: RopeSettings) => Rope;

const clamp01 = (value: number): number => Math.min(1, Math.max(0, value));

/** Llama 3.1: slow rotations are stretched, fast ones kept, and those between blended. */
const llama3: Scaling = (frequencies, { parameters, originalLength }) => {
  const [factor, low, high] = ["factor", "low_freq_factor", "high_freq_factor"].map((key) => parameters.number(key));
  const blend = (frequency: number): number => {
    const turns = (originalLength * frequency) / (2 * Math.PI);
    const kept = clamp01((turns - low) / (high - low));
    return frequency * (kept + (1 - kept) / factor);
  };
  return { frequencies: frequencies.map(blend), scale: 1 };
};

/** YaRN (arXiv 2309.00071). */
const yarn: Scaling = (frequencies, { parameters, theta, originalLength, contextLength }) => {
  const factor = parameters.number("factor", contextLength / originalLength);
  const pairs = frequencies.length;
  const pairWithTurns = (turns: number): number =>
    (pairs * Math.log(originalLength / (2 * Math.PI * turns))) / Math.log(theta);
  const fast = pairWithTurns(parameters.number("beta_fast", 0) || 32);
  const slow = pairWithTurns(parameters.number("beta_slow", 0) || 1);
  const truncate = parameters.flag("truncate", true);
  const first = Math.max(0, truncate ? Math.floor(fast) : fast);
  const last = Math.min(2 * pairs - 1, truncate ? Math.ceil(slow) : slow);
  const blend = (frequency: number, pair: number): number => {
    const stretched = clamp01((pair - first) / (last - first || 0.001));
    return frequency * (1 - stretched + stretched / factor);
  };
  const gain = (strength: number): number => (factor <= 1 ? 1 : 1 + 0.1 * strength * Math.log(factor));
  const [mscale, allDims] = [parameters.number("mscale", 0), parameters.number("mscale_all_dim", 0)];
  const scale = parameters.number("attention_factor", mscale && allDims ? gain(mscale) / gain(allDims) : gain(1));
  return { frequencies: frequencies.map(blend), scale };
};

const SCALINGS = new Map<string, Scaling>([
  ["default", (frequencies) => ({ frequencies, scale: 1 })],
  ["linear", (all, { parameters }) => ({ frequencies: all.map((f) => f / parameters.number("factor")), scale: 1 })],
  ["llama3", llama3],
  ["yarn", yarn],
]);

/** LongRoPE (arXiv 2402.13753), as it is within the original context. */
const longRope: Scaling = (frequencies, { parameters, originalLength, contextLength }) => {
  const factors = parameters.list("short_factor").map(Number);
  if (factors.length !== frequencies.length)
    parameters.invalid("short_factor", `a list of ${frequencies.length} numbers`);
  const factor = parameters.number("factor", contextLength / originalLength);
  const gain = factor <= 1 ? 1 : Math.sqrt(1 + Math.log(factor) / Math.log(originalLength));
  return {
    frequencies: frequencies.map((own, i) => own / factors[i]),
    scale: parameters.number("attention_factor", gain),
  };
};

interface RopeOptions {
  headDim: number;
  contextLength: number;
  /** The family's default. */
  theta?: number;
  /** The part of each head that is rotated, for a family that reads `partial_rotary_factor`. */
  share?: number;
  /** Given by a family that has LongRoPE, and limits its context to this. */
  originalLength?: number;
}

/** `rope_scaling` (transformers 4), or `rope_parameters` (transformers 5). */
export function ropeParameters(config: ConfigReader): ConfigReader {
  return config.section(config.has("rope_scaling") ? "rope_scaling" : "rope_parameters");
}

const typeKeyOf = (parameters: ConfigReader): string => (parameters.has("rope_type") ? "rope_type" : "type");

export function ropeType(parameters: ConfigReader): string {
  return parameters.text(typeKeyOf(parameters), "default");
}

/** Rounded where transformers rounds: far into a sequence, the last bit of a frequency shows in the logits. */
export function plainFrequencies(theta: number, rotated: number): number[] {
  const { fround } = Math;
  return Array.from({ length: rotated / 2 }, (_, i) => fround(1 / fround(theta ** fround((2 * i) / rotated))));
}

/** The base of the model's rotation, or the usual one where its config gives none for all layers. */
export function ropeTheta(config: ConfigReader): number {
  return ropeParameters(config).number("rope_theta", config.number("rope_theta", 1e4));
}

export function readRope(config: ConfigReader, options: RopeOptions): Rope {
  return ropeFrom(config, ropeParameters(config), {
    ...options,
    theta: config.number("rope_theta", options.theta ?? 1e4),
  });
}

export function ropeFrom(
  config: ConfigReader,
  parameters: ConfigReader,
  options: RopeOptions & { theta: number },
): Rope {
  const { headDim, contextLength, share = 1 } = options;
  parameters.requireNeutral({
    partial_rotary_factor: share,
    mrope_section: null,
    full_attention: null,
    sliding_attention: null,
  });
  const typeKey = typeKeyOf(parameters);
  const scaling =
    (options.originalLength ? longRope : SCALINGS.get(ropeType(parameters))) ??
    parameters.refuse(
      typeKey,
      `The RoPE scalings that it has are ${[...SCALINGS.keys()].join(", ")}, and longrope for phi3.`,
    );
  const rotated = Math.floor(headDim * share);
  if (rotated % 2 || rotated === 0 || rotated > headDim)
    config.invalid("partial_rotary_factor", `a share of the ${headDim} channels of a head that is an even number`);

  const theta = parameters.number("rope_theta", options.theta);
  const base = plainFrequencies(theta, rotated);
  const lengthKey = "original_max_position_embeddings";
  const originalLength = options.originalLength ?? config.size(lengthKey, parameters.size(lengthKey, contextLength));
  const { frequencies, scale } = scaling(base, { parameters, theta, originalLength, contextLength });
  if (!frequencies.every(Number.isFinite)) parameters.invalid(typeKey, "given with a factor and a theta above 0");
  return { frequencies: frequencies.map(Math.fround), scale, ...(rotated < headDim && { partial: true }) };
}
