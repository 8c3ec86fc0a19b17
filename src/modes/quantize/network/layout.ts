/** Which layers of an imported model are quantized, to what, and the structure that gives. */
import { ConfigError } from "../../../core/errors.js";
import { nearest } from "../../../core/suggest.js";
import { type Network, rewired, wiringOf } from "../../../model/network.js";
import { type Layer, layersOf } from "../../../model/network-layers.js";
import type { IntFormat } from "../../../tensor/quantized.js";
import { matcher } from "../../patterns.js";
import type { QuantizeConfig } from "../config.js";
import { type ActivationGrid, withRounding } from "./activations.js";
import { matrixShape, withFusedBiases, withMatrices } from "./structure.js";

/** The mode's saved state. */
export interface NetworkQuantization {
  /** By the layer's weight. */
  formats: Record<string, IntFormat>;
  /** By value; only with w8a8. */
  activations?: { dtype: "uint8" | "int8"; grids: Record<string, ActivationGrid> };
}

/** MatMulNBits pads a row, but a format's groups must fill it. */
const GROUP_SIZES = [128, 64, 32, 16];

function select(layers: readonly Layer[], pattern: string, key: string): Layer[] {
  const matches = matcher(pattern.startsWith("re:") ? pattern : pattern.replaceAll("/", "."), key);
  const names = (layer: Layer): string[] =>
    [layer.name, layer.weight].flatMap((name) => [name, name.replaceAll("/", ".")]);
  const selected = layers.filter((layer) => names(layer).some((name) => name === pattern || matches(name)));
  if (selected.length > 0 || pattern === "lm_head") return selected;
  throw new ConfigError(
    `${key} has ${pattern}, which matches no layer. Did you mean ${nearest(
      pattern,
      layers.map(({ name }) => name),
    )}?`,
  );
}

const SCHEME_BITS: Record<string, number> = { w4a16: 4, w8a16: 8, w8a8: 8 };

function refuseLanguageSettings(config: QuantizeConfig): void {
  const schemes = [config, ...Object.values(config.overrides)].flatMap(({ scheme }) => scheme ?? []);
  const unknown = schemes.find((scheme) => !SCHEME_BITS[scheme]);
  if (unknown) {
    throw new ConfigError(
      `${unknown} is for language models. For an imported ONNX model, use ${Object.keys(SCHEME_BITS).join(", ")}.`,
    );
  }
  if (config.algorithm === "awq" || config.algorithm === "smoothquant")
    throw new ConfigError(`${config.algorithm} is for language models. For an imported ONNX model, use gptq or rtn.`);
  const key = (["embedding", "head", "kv_cache"] as const).find((name) => config[name]);
  if (key) throw new ConfigError(`quantize.${key} is for language models. Leave it out for an imported ONNX model.`);
}

export function assignNetworkFormats(network: Network, config: QuantizeConfig): Record<string, IntFormat> {
  refuseLanguageSettings(config);
  const all = layersOf(wiringOf(network));
  const ignored = new Set((config.ignore ?? []).flatMap((pattern) => select(all, pattern, "quantize.ignore")));
  const isQdq = config.scheme === "w8a8";
  // Runtimes have no kernel for a grouped transposed convolution with a scale for each channel.
  const layers = all.filter(
    (layer) => !ignored.has(layer) && (isQdq ? layer.groups === 1 || layer.outputAxis === 0 : layer.channelAxis === -1),
  );
  if (layers.length === 0) {
    const remedy =
      isQdq || ignored.size === all.length
        ? "Shorten quantize.ignore."
        : "It is for Gemm and MatMul; for convolutions, use quantize.scheme=w8a8.";
    throw new ConfigError(`${config.scheme} has no layer to quantize. ${remedy}`);
  }
  const overrides = Object.entries(config.overrides).map(([pattern, own]) => ({
    own,
    layers: select(all, pattern, "quantize.overrides"),
  }));
  if (isQdq && (overrides.length > 0 || typeof config.group_size === "number" || !config.symmetric))
    throw new ConfigError(
      "w8a8 has one symmetric scale for each channel. Leave quantize.overrides, group_size and symmetric out; quantize.ignore keeps layers in floats.",
    );

  const formatOf = (layer: Layer): IntFormat => {
    const { scheme, group_size, symmetric }: QuantizeConfig = Object.assign(
      {},
      config,
      ...overrides.flatMap((entry) => (entry.layers.includes(layer) ? [entry.own] : [])),
    );
    if (!isQdq && scheme === "w8a8")
      throw new ConfigError("quantize.overrides cannot mix w8a8 with a scheme for weights alone. Use one of them.");
    const [, inputs] = matrixShape(layer);
    const fitting = GROUP_SIZES.filter((size) => inputs % size === 0);
    if (typeof group_size === "number" && inputs % group_size !== 0)
      throw new ConfigError(
        `A group size of ${group_size} does not divide the ${inputs} inputs of ${layer.name}. Set quantize.group_size to ${[...fitting, "auto"].join(", ")} or channel.`,
      );
    const groupSize =
      isQdq || group_size === "channel" ? null : group_size === "auto" ? (fitting[0] ?? null) : group_size;
    return { kind: "int", bits: SCHEME_BITS[scheme], groupSize, symmetric, scaleDType: "float32" };
  };
  return Object.fromEntries(layers.map((layer) => [layer.weight, formatOf(layer)]));
}

/** The graph of the quantized model, with its weights still in floats. */
export function prepared(network: Network, { formats, activations }: NetworkQuantization): Network {
  const chosen = new Set(Object.keys(formats));
  const { graph, weights } = withMatrices(
    activations ? withFusedBiases(wiringOf(network), chosen) : wiringOf(network),
    chosen,
  );
  return rewired(network, {
    graph: activations ? withRounding(graph, new Map(Object.entries(activations.grids)), activations.dtype) : graph,
    weights,
  });
}
