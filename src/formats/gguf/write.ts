import { join } from "node:path";
import { UnsupportedError } from "../../core/errors.js";
import { writeBytes } from "../../core/files.js";
import { formatCount } from "../../core/units.js";
import { type LanguageModel, linearSets, type Origin } from "../../model/language-model.js";
import { sizeOf } from "../../model/model.js";
import { bytesOf, elementCount, isFloatDType } from "../../tensor/tensor.js";
import type { Exporter, ExportOptions, ExportPlan } from "../exporter.js";
import { copyCompanions, licenceFiles } from "../hf/companions.js";
import { writeHistory } from "../history.js";
import { arrangeForGguf } from "./arrange.js";
import { encodeMetadata, ggufBytes, overheadBytes, type TensorToWrite, tensorBytes } from "./container.js";
import { fileTypeOf } from "./file-type.js";
import { MODEL_FILE } from "./folder.js";
import { moveHeadRows, type Slot } from "./slots.js";
import { describeTokenizer, type GgufTokenizer } from "./tokenizer/write.js";
import { mapWeight, typeOfWeight, weightToBytes } from "./weights.js";

type EncodedTokenizer = Omit<GgufTokenizer, "metadata"> & { entries: Buffer[] };

/** A search plans thousands of models of one origin. */
const tokenizers = new WeakMap<Origin, EncodedTokenizer>();

export function tokenizerOf({ origin, head }: LanguageModel): EncodedTokenizer {
  let tokenizer = tokenizers.get(origin);
  if (!tokenizer) {
    const { metadata, ...rest } = describeTokenizer(origin, head.spec.vocabSize);
    tokenizer = { ...rest, entries: encodeMetadata(metadata) };
    tokenizers.set(origin, tokenizer);
  }
  return tokenizer;
}

export function slotTensor({ name, shape, weights, interleave, plain, stored }: Slot): TensorToWrite {
  const types = plain ? (["float32"] as const) : weights.map((entry) => typeOfWeight(...entry));
  const [type] = types;
  const other = types.findIndex((own) => own !== type);
  if (other >= 0) {
    throw new UnsupportedError(
      `The gguf export cannot hold ${weights[0][0]} (${type}) with ${weights[other][0]} (${types[other]}): ` +
        `they are one tensor there, ${name}. Give them the same override, or ignore both or neither.`,
    );
  }
  async function* bytes(): AsyncIterable<Uint8Array> {
    for (const [, own] of weights) {
      const weight = stored ? mapWeight(own, stored.to) : own;
      if (!interleave) yield* weightToBytes(weight, type);
      else {
        const pieces: Uint8Array[] = [];
        for await (const piece of weightToBytes(weight, type)) pieces.push(piece);
        const whole = Buffer.concat(pieces);
        yield moveHeadRows(whole, whole.length / shape[0], interleave, "interleaved");
      }
    }
  }
  return { name, type, shape, bytes };
}

function vectorTensor([name, values]: [string, readonly number[]]): TensorToWrite {
  async function* bytes(): AsyncIterable<Uint8Array> {
    yield bytesOf({ data: Float32Array.from(values) });
  }
  return { name, type: "float32", shape: [values.length], bytes };
}

/** The types that the file really has, which fall-backs make other than those asked for. */
function typeNotes(tensors: readonly TensorToWrite[], slots: readonly Slot[]): string[] {
  const names = new Set(slots.flatMap(({ name, plain }) => (plain ? [] : name)));
  const matrices = tensors.filter(({ name }) => names.has(name));
  if (matrices.every(({ type }) => isFloatDType(type))) return [];
  const counts = [...new Set(matrices.map(({ type }) => type))]
    .map((type) => ({ type, count: matrices.filter((own) => own.type === type).length }))
    .sort((a, b) => b.count - a.count);
  const bits = tensors.reduce((sum, tensor) => sum + 8 * tensorBytes(tensor), 0);
  const weights = tensors.reduce((sum, { shape }) => sum + elementCount(shape), 0);
  const list = counts.map(({ type, count }) => `${count} in ${type}`).join(", ");
  return [`The gguf export has ${(bits / weights).toFixed(2)} bits per weight. Of its matrices, ${list}.`];
}

function layOut(
  given: LanguageModel,
  options: ExportOptions,
): { entries: Buffer[]; tensors: TensorToWrite[]; plan: ExportPlan } {
  // First, as a scheme that rounds activations also adds scales, for which no architecture has a place.
  for (const { name, weight } of linearSets(given).flat()) typeOfWeight(name, weight);
  const { architecture, model, keys, tensors: vectors, slots, layout, notes } = arrangeForGguf(given, options);
  const tensors = [...Object.entries(vectors).map(vectorTensor), ...slots.map(slotTensor)];
  const tokenizer = tokenizerOf(model);
  const size = formatCount(sizeOf(given).parameters);
  const metadata = encodeMetadata({
    "general.architecture": architecture.name,
    "general.type": "model",
    // See STRIPPING_NAME.
    "general.name": `${tokenizer.strips ? "phi3" : model.origin.family.replace("phi3", "phi")} ${size}`,
    "general.size_label": size,
    "general.file_type": fileTypeOf(tensors, model.history),
    "general.quantization_version": 2,
    ...Object.fromEntries(Object.entries(keys).map(([key, value]) => [`${architecture.name}.${key}`, value])),
  });
  const entries = [...metadata, ...tokenizer.entries];
  const plan = {
    layout,
    bytes: tensors.reduce((sum, tensor) => sum + tensorBytes(tensor), 0),
    headerBytes: overheadBytes(entries, tensors),
    notes: [...typeNotes(tensors, slots), ...notes, ...tokenizer.notes],
  };
  return { entries, tensors, plan };
}

export const ggufExporter: Exporter<LanguageModel> = {
  plan: (model, options = {}) => layOut(model, options).plan,

  async write(model, folder, advance, options = {}) {
    const { entries, tensors } = layOut(model, options);
    await writeBytes(join(folder, MODEL_FILE), ggufBytes(entries, tensors, advance));
    await copyCompanions(model.origin.folder, folder, await licenceFiles(model.origin.folder));
    await writeHistory(folder, model.history);
  },
};
