import { readdir, stat } from "node:fs/promises";
import { basename, dirname, join } from "node:path";
import { UnsupportedError } from "../core/errors.js";
import type { Monitor } from "../core/monitor.js";
import { outlineHfModel, readFormats, readHfConfig, readHfModel } from "../formats/hf/read.js";
import { hasWeights } from "../formats/hf/shards.js";
import { type Location, locate, networkFile } from "../formats/locate.js";
import { isTied, kvValuesPerToken, type LanguageModel } from "../model/language-model.js";
import { sizeOf, weightsOf } from "../model/model.js";
import { type Role, roleOf, type SubBlockSpec } from "../model/sub-block.js";
import { CHOICE_BIAS } from "../model/sub-blocks/moe.js";
import { describeEncoding } from "../model/weight.js";
import type { Inspection, PartSummary } from "../report/types.js";
import { elementCount } from "../tensor/tensor.js";

/** From the tensors' headers where there are any, and otherwise from the config alone. */
async function outline(location: Location): Promise<{ model: LanguageModel; unsupported: string | null }> {
  if (location.format === "gguf") return { model: location.model, unsupported: null };
  const described = await readHfConfig(location.folder, location.format === "config" ? location.file : undefined);
  try {
    const complete = location.format === "hf" && (await hasWeights(location.folder));
    const model = complete
      ? await readHfModel(location.folder)
      : await outlineHfModel(described, await readFormats(described));
    return { model, unsupported: null };
  } catch (error) {
    if (!(error instanceof UnsupportedError)) throw error;
    return { model: await outlineHfModel(described, () => undefined), unsupported: error.message };
  }
}

function grouped(descriptions: readonly string[]): PartSummary[] {
  return [...new Set(descriptions)].map((description) => ({
    description,
    layers: descriptions.flatMap((own, layer) => (own === description ? [layer] : [])),
  }));
}

function describeSpec(spec: SubBlockSpec | undefined): string {
  switch (spec?.kind) {
    case "attention":
      return `${spec.heads} heads of ${spec.headDim}, ${spec.kvHeads} KV heads${spec.window ? `, window ${spec.window}` : ""}`;
    case "mamba":
      return `Mamba-2, ${spec.heads} heads of ${spec.headDim}, state ${spec.stateSize}`;
    case "ffn":
      return `${spec.width} wide`;
    case "moe": {
      const shared = spec.sharedWidth ? `, a shared one ${spec.sharedWidth} wide` : "";
      return `${spec.experts} experts ${spec.width} wide, ${spec.perToken} for each token${shared}`;
    }
    default:
      return spec?.kind ?? "none";
  }
}

/** With its external data. */
async function onnxBytes(file: string): Promise<number> {
  const names = (await readdir(dirname(file))).filter((name) => name.startsWith(basename(file)));
  const files = await Promise.all(names.map((name) => stat(join(dirname(file), name))));
  return files.reduce((sum, { size }) => sum + size, 0);
}

/** Describes a model without reading its weights. A bare config.json is enough. */
export async function inspect(path: string, monitor: Monitor = {}): Promise<Inspection> {
  const file = networkFile(path);
  if (file) return (await import("./network/inspect.js")).inspectNetwork(path, file, monitor);
  const location = await locate(path, { ...monitor, configOnly: true });
  const { model, unsupported } = await outline(location);
  const encodings: Inspection["encodings"] = {};
  // An ONNX file's config does not say how its weights are stored.
  for (const { encoding, shape } of location.format === "onnx" ? [] : weightsOf(model).values()) {
    encodings[describeEncoding(encoding)] = (encodings[describeEncoding(encoding)] ?? 0) + elementCount(shape);
  }
  const inRole = (role: Role): PartSummary[] =>
    grouped(model.blocks.map(({ parts }) => describeSpec(parts.find(({ spec }) => roleOf(spec) === role)?.spec)));
  // transformers does not count these among the parameters.
  const buffers = [...weightsOf(model)].filter(([name]) => name.endsWith(CHOICE_BIAS));
  const size = sizeOf(model);
  return {
    path,
    format: location.format,
    family: model.origin.family,
    parameters: size.parameters - buffers.reduce((sum, [, { shape }]) => sum + elementCount(shape), 0),
    weight_bytes: location.format === "onnx" ? await onnxBytes(location.file) : size.weight_bytes,
    encodings,
    layers: model.blocks.length,
    hidden_size: model.head.spec.hiddenSize,
    vocab_size: model.head.spec.vocabSize,
    context_length: model.origin.contextLength,
    tied_embeddings: isTied(model),
    attention: inRole("attention"),
    ffn: inRole("ffn"),
    kv_cache_bytes_per_token: 2 * kvValuesPerToken(model),
    history: model.history.map(({ mode, config }) => ({ mode, config })),
    unsupported,
  };
}
