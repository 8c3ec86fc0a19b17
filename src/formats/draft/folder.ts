/** A draft's folder: its own layout at the top, and the others beside it. */
import { mkdir, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { z } from "zod";
import { InputError, UnsupportedError } from "../../core/errors.js";
import { writeBytes } from "../../core/files.js";
import { formatJson, type JsonObject, readJsonObject } from "../../core/json.js";
import { formatList } from "../../core/units.js";
import { type DraftModel, type DraftSpec, FUSION_WEIGHT, vocabularyOf } from "../../model/drafts/spec.js";
import { structureOf } from "../../model/drafts/structure.js";
import { ConfigReader } from "../../model/families/config-reader.js";
import type { LanguageModel } from "../../model/language-model.js";
import { floatDTypeOf, floatSource } from "../../model/weight.js";
import { int64s, sourceOf, type TensorSource } from "../../tensor/tensor.js";
import { openWeight, weightToTensors } from "../hf/weights.js";
import { type FileTensor, openSafetensors, safetensorsBytes } from "../safetensors.js";
import { dflashConfig, isDraftConfig, modeloptConfig, readDraftConfig, speculatorsConfig } from "./config.js";
import { draftGgufBytes, ggufObstacle } from "./gguf.js";

const [CONFIG_FILE, WEIGHTS_FILE, TARGET_FILE] = ["config.json", "model.safetensors", "target.json"];
const [MODELOPT_FOLDER, GGUF_FILE] = ["modelopt", "draft.gguf"];
const FORMAT_VERSION = 1;
const EMBEDDING = "embed_tokens.weight";

const signatureSchema = z.object({
  vocabulary: z.object({ size: z.int().positive(), hash: z.string() }),
  probe: z.object({ tokens: z.array(z.int().min(0)).min(1).max(64), states: z.array(z.number()) }),
});

/** What tells the model that a draft was made for from others of its shape. */
export type TargetSignature = z.infer<typeof signatureSchema>;

/** The path of each layout within the folder, and why any is left out. */
export function draftLayouts(
  spec: DraftSpec,
  target: LanguageModel,
): { paths: Record<string, string>; notes: string[] } {
  const paths: Record<string, string> = { [spec.kind === "eagle3" ? "speculators" : "z-lab"]: "." };
  const notes: string[] = [];
  const offer = (layout: string, path: string, obstacle: string | undefined): void => {
    if (obstacle) notes.push(`The draft is not written in the ${layout} layout. ${obstacle}`);
    else paths[layout] = path;
  };
  if (spec.kind === "eagle3")
    offer("modelopt", MODELOPT_FOLDER, spec.taps.includes(0) ? "That cannot tap the embedding." : undefined);
  offer("gguf", GGUF_FILE, ggufObstacle(spec, target));
  return { paths, notes };
}

async function writeLayout(folder: string, config: JsonObject, tensors: [string, TensorSource][]): Promise<void> {
  await mkdir(folder);
  await writeFile(join(folder, CONFIG_FILE), formatJson(config));
  await writeBytes(join(folder, WEIGHTS_FILE), safetensorsBytes(tensors));
}

export async function writeDraft(
  folder: string,
  draft: DraftModel,
  { target, targetPath, signature }: { target: LanguageModel; targetPath: string | null; signature: TargetSignature },
): Promise<void> {
  const { spec, weights } = draft;
  const subject = { target, targetPath, dtype: floatDTypeOf(weights[FUSION_WEIGHT]) };
  const { paths } = draftLayouts(spec, target);
  const tensors = Object.entries(weights).flatMap(([name, weight]) => weightToTensors(name, weight));
  const more: [string, TensorSource][] = [];
  const vocabulary = vocabularyOf(spec);
  if (vocabulary) {
    const members = new Uint8Array(spec.vocabSize);
    for (const id of vocabulary) members[id] = 1;
    const offsets = vocabulary.map((id, row) => id - row);
    tensors.push(["d2t", sourceOf(int64s([offsets.length], offsets))]);
    more.push(["t2d", sourceOf({ dtype: "bool", shape: [spec.vocabSize], data: members })]);
  }
  if (spec.kind === "dflash") await writeLayout(folder, dflashConfig(spec, subject), tensors);
  else {
    // Where it is missing, speculators keeps the random one that transformers puts in its place.
    more.push([EMBEDDING, floatSource(target.embedding, subject.dtype)]);
    await writeLayout(folder, speculatorsConfig(spec, subject), [...tensors, ...more]);
    if (paths.modelopt) await writeLayout(join(folder, paths.modelopt), modeloptConfig(spec, subject), tensors);
  }
  if (paths.gguf) await writeBytes(join(folder, paths.gguf), draftGgufBytes(draft, target));
  const record = `${JSON.stringify({ format_version: FORMAT_VERSION, ...signature })}\n`;
  for (const path of [".", paths.modelopt ?? []].flat()) await writeFile(join(folder, path, TARGET_FILE), record);
}

async function readSignature(folder: string): Promise<TargetSignature | undefined> {
  const path = join(folder, TARGET_FILE);
  const record = await readJsonObject(path);
  if (!record) return undefined;
  if (Number(record.format_version) > FORMAT_VERSION)
    throw new UnsupportedError(`${folder} was written by a newer mtcli. Update mtcli.`);
  const { data } = signatureSchema.safeParse(record);
  if (data) return data;
  throw new InputError(`${path} is damaged. Run the command that made the draft again.`);
}

async function readVocabulary(offsets: FileTensor, vocabSize: number, file: string): Promise<number[]> {
  const tensor = await offsets.read();
  const ids = tensor.dtype === "int64" ? Array.from(tensor.data, (offset, row) => row + Number(offset)) : [];
  if (ids.length > 0 && ids.every((id) => id >= 0 && id < vocabSize)) return ids;
  throw new InputError(`d2t in ${file} is not a list of offsets to the ${vocabSize} tokens. Export the draft again.`);
}

/** Undefined when the folder holds no draft. A draft that mtcli did not write has no signature. */
export async function readDraft(folder: string): Promise<(DraftModel & { signature?: TargetSignature }) | undefined> {
  const [path, file] = [join(folder, CONFIG_FILE), join(folder, WEIGHTS_FILE)];
  const config = new ConfigReader((await readJsonObject(path)) ?? {}, path);
  if (!isDraftConfig(config)) return undefined;
  let spec = readDraftConfig(config);
  const stored = [...(await openSafetensors(file))];
  const tensors = new Map(stored.map(([name, tensor]) => [name.replace(/^midlayer\./, "layers.0."), tensor]));
  const offsets = tensors.get("d2t");
  if (spec.kind === "eagle3" && offsets)
    spec = { ...spec, vocabulary: await readVocabulary(offsets, spec.vocabSize, file) };

  const { shapes } = structureOf(spec);
  const unknown = [...tensors.keys()].filter((name) => !shapes.has(name) && !["d2t", "t2d", EMBEDDING].includes(name));
  if (unknown.length > 0)
    throw new UnsupportedError(
      `${file} has ${formatList(unknown)}, which mtcli's ${spec.kind} lacks. Use a plain draft.`,
    );
  const take = (name: string): FileTensor => {
    const tensor = tensors.get(name);
    if (tensor) return tensor;
    throw new InputError(`${file} has no tensor ${name}. Export the draft again.`);
  };
  const open = [...shapes].map(([name, shape]) => [
    name,
    openWeight(name, shape, undefined, { folder, dtype: "float32", take }),
  ]);
  return { spec, weights: Object.fromEntries(open), signature: await readSignature(folder) };
}
