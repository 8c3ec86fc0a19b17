import { readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { UnsupportedError } from "../../core/errors.js";
import { formatJson, type JsonObject } from "../../core/json.js";
import { formatList } from "../../core/units.js";
import { LOADER_FILE, loaderKeys } from "../../model/families/loader-keys.js";
import { EMBEDDING_WEIGHT, HEAD_WEIGHT, isTied, type LanguageModel, linearSets } from "../../model/language-model.js";
import { weightsOf } from "../../model/model.js";
import type { Weight } from "../../model/weight.js";
import type { TensorSource } from "../../tensor/tensor.js";
import { counted, type Exporter, sizeOfTensors } from "../exporter.js";
import { writeHistory } from "../history.js";
import { arrange, layoutNotes } from "../layout.js";
import { copyCompanions } from "./companions.js";
import { configOf, familyOfModel } from "./config.js";
import { checkExperts, expertNotes, expertsFirst, formatOf } from "./experts.js";
import { mxfp4ExpertsConfig, mxfp4ExpertTensors } from "./mxfp4-experts.js";
import { carryOwnCode, keepsOwnCode } from "./own-code.js";
import { writeQuantizationConfig } from "./quantization-config.js";
import { writeShards } from "./shards.js";
import { asStored, fileName } from "./storage.js";
import { weightToTensors } from "./weights.js";

/** The package ships this one file of src/, so the path is the same from there and from dist/. */
const LOADER_SOURCE = new URL(`../../../src/formats/hf/${LOADER_FILE}`, import.meta.url);

/** One way to write quantized weights into a Hugging Face folder. The models that it gets are `asStored`. */
export interface Dialect {
  /** As `export` takes it. */
  name: string;
  /** @param name in the file */
  tensors(name: string, weight: Weight, isEmbedding: boolean): [string, TensorSource][];
  /** The `quantization_config`. Refuses what the dialect cannot hold. */
  config(model: LanguageModel): JsonObject | undefined;
  /** Gets the model as it was given. */
  notes(model: LanguageModel): string[];
  finish?(model: LanguageModel, folder: string): Promise<void>;
}

function tensorGroups(model: LanguageModel, { tensors }: Dialect): [string, TensorSource][][] {
  const groups = [...weightsOf(asStored(model))].map(([name, weight]) =>
    tensors(fileName(model.origin, name), weight, name === EMBEDDING_WEIGHT),
  );
  // transformers ties the `weight` alone, so a tied head has its own copy of any scales.
  if (isTied(model))
    groups[0].push(...tensors(HEAD_WEIGHT, model.embedding, true).filter(([name]) => name !== HEAD_WEIGHT));
  return groups;
}

/** vLLM runs q, k and v as one product, and gate and up as another, so each set needs one format. */
function checkFusedSets(model: LanguageModel, format: string): void {
  for (const set of linearSets(model)) {
    const formats = set.map(formatOf);
    if (new Set(formats).size === 1) continue;
    throw new UnsupportedError(
      `The ${format} export cannot hold ${set.map(({ name }, i) => `${name} (${formats[i]})`).join(", ")}: servers fuse these ` +
        "layers, so they need one format. Give them the same override, ignore all or none of them, or use export=[onnx].",
    );
  }
}

const LOADER_ADVICE = "transformers loads it with trust_remote_code=True; other runtimes need stock_architecture=true.";
const OWN_CODE_ADVICE = "It keeps the class and the Python files that it came with.";

export function checkpointExporter(dialect: Dialect): Exporter<LanguageModel> {
  return {
    plan(given, options = {}) {
      const { model, layout } = arrange(given, options);
      checkExperts(model, dialect.name);
      checkFusedSets(model, dialect.name);
      dialect.config(asStored(model));
      const advice = keepsOwnCode(model) ? OWN_CODE_ADVICE : LOADER_ADVICE;
      return {
        layout,
        ...sizeOfTensors(tensorGroups(model, dialect).flat()),
        notes: [...layoutNotes(dialect.name, given, { model, layout }, advice), ...dialect.notes(model)],
      };
    },

    async write(given, folder, advance, options = {}) {
      const { model, layout } = arrange(given, options);
      const groups = tensorGroups(model, dialect).map((group) =>
        group.map(([name, source]): [string, TensorSource] => [name, counted(source, advance)]),
      );
      await writeShards(folder, groups);
      const ownCode = layout === "block_configs" && keepsOwnCode(model);
      const config = {
        ...(ownCode ? await carryOwnCode(model, folder) : configOf(model)),
        quantization_config: dialect.config(asStored(model)),
      };
      if (layout === "block_configs" && !ownCode) {
        Object.assign(config, loaderKeys(familyOfModel(model)));
        await writeFile(join(folder, LOADER_FILE), await readFile(LOADER_SOURCE));
      }
      await writeFile(join(folder, "config.json"), formatJson(config));
      await copyCompanions(model.origin.folder, folder);
      await writeHistory(folder, model.history);
      await dialect.finish?.(asStored(model), folder);
    },
  };
}

function sizeNotes(model: LanguageModel): string[] {
  const unpacked = [...weightsOf(model)].flatMap(([name, { encoding }]) =>
    encoding.kind === "int" && encoding.bits < 8 && (encoding.inputs || name === EMBEDDING_WEIGHT) ? [name] : [],
  );
  if (unpacked.length === 0) return [];
  return [
    `The hf export has a whole byte for each weight of ${formatList(unpacked)}, as their runtimes take no packed ones.`,
  ];
}

export const hfExporter = checkpointExporter({
  name: "hf",
  tensors: (name, weight, isEmbedding) =>
    mxfp4ExpertTensors(name, weight) ?? weightToTensors(name, weight, isEmbedding ? false : undefined),
  config: (model) => mxfp4ExpertsConfig(model) ?? expertsFirst(writeQuantizationConfig(model)),
  notes: (model) => [...sizeNotes(model), ...expertNotes(model)],
});
