import { readFile } from "node:fs/promises";
import { basename, dirname, join } from "node:path";
import { UnsupportedError } from "../../core/errors.js";
import { formatJson, type JsonObject } from "../../core/json.js";
import { formatList } from "../../core/units.js";
import { ConfigReader } from "../../model/families/config-reader.js";
import { familyOf } from "../../model/families/index.js";
import { assembleModel, type LanguageModel } from "../../model/language-model.js";
import { placeholder, readFloats, type Weight } from "../../model/weight.js";
import { isFloatDType, type RowRange, type Shape, sameShape } from "../../tensor/tensor.js";
import { licenceFiles } from "../hf/companions.js";
import { historyFiles, readHistory } from "../history.js";
import type { GgufArchitecture, RopeTensors } from "./architectures/architecture.js";
import { ARCHITECTURES } from "./architectures/index.js";
import { cachedFolder } from "./cache.js";
import { tensorBytes } from "./container.js";
import { MODEL_FILE } from "./folder.js";
import { deriveConfig } from "./hyperparameters.js";
import { damaged, type GgufFile, type GgufTensor, openGguf } from "./parse.js";
import { EMBEDDING_TENSOR, HEAD_TENSOR, moveHeadRows, slotsOf, tensorFinder } from "./slots.js";
import { deriveTokenizer } from "./tokenizer/read.js";
import { mapWeight, weightFromBytes } from "./weights.js";

const MAX_ROPE_FACTORS = 1 << 15;

/** The rows of `tensor` from `first` on, as a weight of this shape. */
function weightIn(tensor: GgufTensor, first: number, shape: Shape, interleave?: number): Weight {
  const rowBytes = tensorBytes({ type: tensor.type, shape: shape.with(0, 1) });
  const read = ([start, end]: RowRange): Promise<Uint8Array> =>
    tensor.read((first + start) * rowBytes, (end - start) * rowBytes);
  return weightFromBytes(tensor.type, shape, async ([start, end]) => {
    if (!interleave) return read([start, end]);
    const from = start - (start % interleave);
    const heads = await read([from, interleave * Math.ceil(end / interleave)]);
    return moveHeadRows(heads, rowBytes, interleave, "halves").subarray(
      (start - from) * rowBytes,
      (end - from) * rowBytes,
    );
  });
}

function architectureIn(metadata: ConfigReader): GgufArchitecture {
  const key = "general.architecture";
  if (metadata.text("general.type", "model") !== "model")
    metadata.refuse("general.type", "Give a whole language model.");
  return (
    ARCHITECTURES.find(({ name }) => name === metadata.text(key)) ??
    metadata.refuse(key, `The architectures that it reads are ${ARCHITECTURES.map(({ name }) => name).join(", ")}.`)
  );
}

async function readRopeTensors({ path, tensors }: GgufFile, names: readonly string[] = []): Promise<RopeTensors> {
  const vectors: RopeTensors = {};
  for (const [name, tensor] of tensors) {
    if (!names.includes(name)) continue;
    if (tensor.shape.length > 1 || tensor.shape[0] > MAX_ROPE_FACTORS)
      throw damaged(path, `${name} has the wrong shape`);
    vectors[name] = [...(await readFloats(weightIn(tensor, 0, tensor.shape))).data];
  }
  return vectors;
}

function take({ path, tensors }: GgufFile, name: string, shape?: Shape): GgufTensor {
  const tensor = tensors.get(name);
  if (!tensor) throw damaged(path, `it lacks the tensor ${name}`);
  if (!shape || sameShape(tensor.shape, shape)) return tensor;
  throw damaged(path, `${name} has the shape [${tensor.shape}], where its metadata implies [${shape}]`);
}

/** The shortest decimal that is the same float32, as the config that the file was made from most likely had it. */
function shortest(value: unknown): unknown {
  if (typeof value !== "number" || Number.isInteger(value)) return value;
  const spellings = Array.from({ length: 9 }, (_, digits) => Number(value.toPrecision(digits + 1)));
  return spellings.find((spelling) => Math.fround(spelling) === value) ?? value;
}

async function configOf(file: GgufFile, architecture: GgufArchitecture): Promise<JsonObject> {
  const prefix = `${architecture.name}.`;
  const own = Object.entries(file.metadata).filter(([key]) => key.startsWith(prefix));
  const keys = new ConfigReader(
    Object.fromEntries(own.map(([key, value]) => [key.slice(prefix.length), shortest(value)])),
    file.path,
    prefix,
  );
  const tensors = await readRopeTensors(file, architecture.ropeTensors);
  const { type, shape } = take(file, EMBEDDING_TENSOR);
  return {
    ...deriveConfig(architecture, { keys, tensors, has: tensorFinder(file.tensors.keys()) }),
    vocab_size: shape[0],
    tie_word_embeddings: !file.tensors.has(HEAD_TENSOR),
    dtype: isFloatDType(type) ? type : "float32",
  };
}

/** What lies beside a file belongs to it only if it is an export of mtcli's. */
async function companionsOf(path: string): Promise<Record<string, string>> {
  const folder = dirname(path);
  const files = basename(path) === MODEL_FILE ? await historyFiles(folder) : {};
  for (const name of Object.keys(files).length > 0 ? await licenceFiles(folder) : []) {
    files[name] = await readFile(join(folder, name), "utf8");
  }
  return files;
}

/**
 * Opens a GGUF model, and checks its tensors' names and shapes. Values are read when they are needed. Its origin's
 * folder is one in the user's cache, with the config and the tokenizer that a Hugging Face folder would have.
 */
export async function readGgufModel(path: string): Promise<LanguageModel> {
  const file = await openGguf(path);
  const metadata = new ConfigReader(file.metadata, path);
  const architecture = architectureIn(metadata);
  const shapes = await configOf(file, architecture);
  const config = new ConfigReader(shapes, path);
  const family = familyOf(config);
  const described = family.describe(config);
  const origin = {
    folder: "",
    file: path,
    config: shapes,
    family: family.modelType,
    contextLength: described.contextLength,
  };

  const outline = assembleModel(
    described,
    (_, shape) => placeholder(shape, { kind: "float", dtype: "float32" }),
    origin,
  );
  const weights = new Map<string, Weight>();
  const unused = new Set([...file.tensors.keys()].filter((name) => !architecture.ropeTensors?.includes(name)));
  for (const slot of slotsOf(outline, architecture)) {
    const tensor = take(file, slot.name, slot.shape);
    if (slot.plain && !isFloatDType(tensor.type)) throw damaged(path, `${slot.name} cannot be ${tensor.type}`);
    unused.delete(slot.name);
    let row = 0;
    for (const [name, { shape }] of slot.weights) {
      const weight = weightIn(tensor, row, shape, slot.interleave);
      weights.set(name, slot.stored ? mapWeight(weight, slot.stored.from) : weight);
      row += shape[0];
    }
  }
  if (unused.size > 0) {
    throw new UnsupportedError(
      `${path} has tensors that mtcli's ${architecture.name} has no use for: ${formatList([...unused])}. ` +
        "mtcli drops no weights unasked; use a model without them.",
    );
  }

  const tokenizer = deriveTokenizer(metadata);
  const text = formatJson({ architectures: [family.className], ...shapes, ...tokenizer.ids });
  const folder = await cachedFolder({ "config.json": text, ...tokenizer.files, ...(await companionsOf(path)) });
  const weightFor = (name: string): Weight => weights.get(name) as Weight;
  const model = assembleModel(
    described,
    weightFor,
    { ...origin, folder, config: JSON.parse(text) },
    await readHistory(folder),
  );
  return architecture.simplify?.(model) ?? model;
}
