import type { Rope } from "../../graph/attention.js";
import type { ConfigReader } from "./config-reader.js";
import { describeDecoder } from "./decoder.js";
import type { Family } from "./family.js";
import { layerTypes, slidingLayers } from "./layer-types.js";
import { ropeFrom } from "./rope.js";

const ACTIVATION = ["hidden_activation", "gelu_pytorch_tanh"] as const;

/** Sliding layers have a rotation of their own, which `rope_scaling` leaves alone. */
function ropeOf(config: ConfigReader, slides: boolean, headDim: number, contextLength: number): Rope {
  const own = config.section("rope_parameters").section(slides ? "sliding_attention" : "full_attention");
  const theta = own.number(
    "rope_theta",
    slides ? config.number("rope_local_base_freq", 1e4) : config.number("rope_theta", 1e6),
  );
  const parameters = !slides && config.has("rope_scaling") ? config.section("rope_scaling") : own;
  return ropeFrom(config, parameters, { theta, headDim, contextLength });
}

/** The text model, as in gemma-3-1b and 270m. */
export const gemma3: Family = {
  modelType: "gemma3_text",
  className: "Gemma3ForCausalLM",
  activation: ACTIVATION,
  describe(config) {
    config.section("rope_parameters").requireNeutral({ rope_type: null, rope_theta: null });
    const slides = slidingLayers(config, config.size("sliding_window_pattern", 6));
    const bias = config.flag("attention_bias");
    return describeDecoder(config, {
      qkvBias: bias,
      outputBias: bias,
      qkNorm: true,
      norms: { normOffset: 1, postNorm: true, scaledEmbedding: true },
      activation: { configured: ACTIVATION, kind: "geglu" },
      scoreScale: config.size("query_pre_attn_scalar", 256) ** -0.5,
      window: (layer) => (slides(layer) ? config.size("sliding_window", 4096) : undefined),
      rope: (layer, headDim, contextLength) => ropeOf(config, slides(layer), headDim, contextLength),
      defaults: { contextLength: 131_072, kvHeads: 4, headDim: 256, tied: true, vocabSize: 262_208 },
    });
  },
  acceptsHeads: (heads, hiddenSize) => hiddenSize % heads === 0,
  windowKeys: (windows) => ({ layer_types: layerTypes(windows) }),
};
