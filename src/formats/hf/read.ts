import { join } from "node:path";
import { isDeepStrictEqual } from "node:util";
import { InputError, UnsupportedError } from "../../core/errors.js";
import { formatList } from "../../core/units.js";
import { ConfigReader } from "../../model/families/config-reader.js";
import { familyOf } from "../../model/families/index.js";
import {
  type Architecture,
  EMBEDDING_WEIGHT,
  HEAD_WEIGHT,
  type LanguageModel,
  type Origin,
} from "../../model/language-model.js";
import { piecesOf, placeholder, readFloats, type Weight } from "../../model/weight.js";
import { bytesOf, type FloatDType, isFloatDType, type Shape } from "../../tensor/tensor.js";
import { readHistory } from "../history.js";
import { readModelOptConfig } from "../modelopt/config.js";
import { asCompressedTensors } from "../modelopt/tensors.js";
import type { FileTensor } from "../safetensors.js";
import { readConfigFile } from "./config-file.js";
import { hasMxfp4Experts, openMxfp4Experts } from "./mxfp4-experts.js";
import { findOwnCode } from "./own-code.js";
import { type ConfiguredFormat, encodingOf, readQuantizationConfig } from "./quantization-config.js";
import { openShards } from "./shards.js";
import { assembleStored, fileName, moduleTensors } from "./storage.js";
import { openWeight } from "./weights.js";

export interface HfConfig {
  config: ConfigReader;
  architecture: Architecture;
  origin: Origin;
}

/** Tensors that say nothing that the config does not: old rotary buffers, and the shapes of packed weights. */
const REDUNDANT = /\.rotary_emb\.(inv_freq|cos_cached|sin_cached)$|\.weight_shape$/;

/** No quantization config means a router: in transformers it is not a Linear. */
const ROUTER_WEIGHT = /\.(gate|router)\.weight$/;

export async function readHfConfig(folder: string, file = join(folder, "config.json")): Promise<HfConfig> {
  const values = await readConfigFile(file);
  if (!values) throw new InputError(`${folder} has no config.json. Give the folder that holds a Hugging Face model.`);
  const config = new ConfigReader(values, file);
  const family = familyOf(config);
  const architecture = family.describe(config);
  const origin = { folder, config: values, family: family.modelType, contextLength: architecture.contextLength };
  const code = await findOwnCode(folder, config, family);
  return { config, architecture, origin: { ...origin, ...(code && { code }) } };
}

/** The format of each weight by its name. Refuses quantization that mtcli cannot read. */
export async function readFormats({
  config,
  origin,
}: HfConfig): Promise<(name: string, shape: Shape) => ConfiguredFormat | undefined> {
  if (hasMxfp4Experts(config)) return () => undefined;
  const formatOf = (await readModelOptConfig(origin.folder)) ?? readQuantizationConfig(config);
  return (name, shape) =>
    shape.length === 2 && name.endsWith(".weight") && !ROUTER_WEIGHT.test(name)
      ? formatOf(name.replace(/\.weight$/, ""))
      : undefined;
}

/** The model that a config describes, with no values. */
export async function outlineHfModel(
  { config, architecture, origin }: HfConfig,
  formatOf: (name: string, shape: Shape) => ConfiguredFormat | undefined,
): Promise<LanguageModel> {
  const dtype = declaredDType(config);
  const weightFor = (name: string, shape: Shape): Weight =>
    openMxfp4Experts(config, name, shape) ?? placeholder(shape, encodingOf(formatOf(name, shape), dtype));
  return assembleStored(architecture, weightFor, origin, await readHistory(origin.folder));
}

function declaredDType({ values }: ConfigReader): FloatDType {
  const declared = values.dtype ?? values.torch_dtype;
  return isFloatDType(declared) ? declared : "float32";
}

/** Opens a Hugging Face folder, and checks its tensors' names and shapes. Values are read when they are needed. */
export async function readHfModel(folder: string): Promise<LanguageModel> {
  const described = await readHfConfig(folder);
  const formatOf = await readFormats(described);
  const files = await openShards(folder);
  const isModelOpt = Boolean(await readModelOptConfig(folder));
  const tensors = moduleTensors(described.origin, isModelOpt ? asCompressedTensors(files) : files);
  const unused = new Set([...tensors.keys()].filter((name) => !REDUNDANT.test(name)));
  const take = (name: string): FileTensor => {
    unused.delete(name);
    const tensor = tensors.get(name);
    if (tensor) return tensor;
    throw new InputError(
      `${folder} lacks the tensor ${fileName(described.origin, name)}, which its config.json implies. Download the model again.`,
    );
  };
  const source = { folder, dtype: declaredDType(described.config), take };
  const open = (name: string, shape: Shape): Weight => openWeight(name, shape, formatOf(name, shape), source);

  const { head, tied: configuredTied } = described.architecture;
  const tableShape = [head.vocabSize, head.hiddenSize];
  const [hasEmbedding, hasHead] = [EMBEDDING_WEIGHT, HEAD_WEIGHT].map(
    (name) => tensors.has(name) || tensors.has(`${name}_packed`),
  );
  // A tied table may be saved under either name, or under both. Where the two differ, transformers unties them too.
  const tied =
    configuredTied &&
    !(
      hasEmbedding &&
      hasHead &&
      !(await sameValues(open(EMBEDDING_WEIGHT, tableShape), open(HEAD_WEIGHT, tableShape)))
    );
  // A tied head repeats the scales of a quantized table.
  if (tied) for (const suffix of ["_scale", "_zero_point"]) unused.delete(HEAD_WEIGHT + suffix);
  const weightFor = (name: string, shape: Shape): Weight =>
    openMxfp4Experts(described.config, name, shape, take) ??
    open(name === EMBEDDING_WEIGHT && tied && hasHead && !hasEmbedding ? HEAD_WEIGHT : name, shape);

  const model = assembleStored(
    { ...described.architecture, tied },
    weightFor,
    described.origin,
    await readHistory(folder),
  );
  if (unused.size > 0) {
    throw new UnsupportedError(
      `${folder} has tensors that its config.json has no use for: ${formatList([...unused])}. ` +
        "mtcli drops no weights unasked; use the config.json that was saved with them.",
    );
  }
  return model;
}

async function sameValues(a: Weight, b: Weight): Promise<boolean> {
  if ([a, b].some(({ encoding }) => encoding.kind !== "float") && !isDeepStrictEqual(a.encoding, b.encoding))
    return false;
  for (const rows of piecesOf(a)) {
    if (Buffer.compare(bytesOf(await readFloats(a, rows)), bytesOf(await readFloats(b, rows))) !== 0) return false;
  }
  return true;
}
