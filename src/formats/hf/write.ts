import { readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { UnsupportedError } from "../../core/errors.js";
import { formatJson } from "../../core/json.js";
import { LOADER_FILE, loaderKeys } from "../../model/families/loader-keys.js";
import { type LanguageModel, linearSets } from "../../model/language-model.js";
import { weightsOf } from "../../model/model.js";
import { describeEncoding } from "../../model/weight.js";
import type { TensorSource } from "../../tensor/tensor.js";
import { counted, type Exporter, sizeOfTensors } from "../exporter.js";
import { writeHistory } from "../history.js";
import { arrange, layoutNotes } from "../layout.js";
import { copyCompanions } from "./companions.js";
import { configOf, familyOfModel } from "./config.js";
import { checkExperts, expertsFirst } from "./experts.js";
import { carryOwnCode, keepsOwnCode } from "./own-code.js";
import { writeQuantizationConfig } from "./quantization-config.js";
import { writeShards } from "./shards.js";
import { asStored, fileName } from "./storage.js";
import { weightToTensors } from "./weights.js";

/** The package ships this one file of src/, so the path is the same from there and from dist/. */
const LOADER_SOURCE = new URL(`../../../src/formats/hf/${LOADER_FILE}`, import.meta.url);

function tensorGroups(model: LanguageModel): [string, TensorSource][][] {
  return [...weightsOf(asStored(model))].map(([name, weight]) => weightToTensors(fileName(model.origin, name), weight));
}

/** vLLM runs q, k and v as one product, and gate and up as another, so each set needs one format. */
function checkFusedSets(model: LanguageModel): void {
  for (const set of linearSets(model)) {
    const formats = set.map(({ weight: { encoding } }) =>
      encoding.kind === "float" ? "not quantized" : describeEncoding(encoding),
    );
    if (new Set(formats).size === 1) continue;
    throw new UnsupportedError(
      `The hf export cannot hold ${set.map(({ name }, i) => `${name} (${formats[i]})`).join(", ")}: servers fuse these ` +
        "layers, so they need one format. Give them the same override, ignore all or none of them, or use export=[onnx].",
    );
  }
}

const LOADER_ADVICE = "transformers loads it with trust_remote_code=True; other runtimes need stock_architecture=true.";
const OWN_CODE_ADVICE = "It keeps the class and the Python files that it came with.";

export const hfExporter: Exporter<LanguageModel> = {
  plan(given, options = {}) {
    const { model, layout } = arrange(given, options);
    const expertNotes = checkExperts(model);
    checkFusedSets(model);
    const advice = keepsOwnCode(model) ? OWN_CODE_ADVICE : LOADER_ADVICE;
    return {
      layout,
      ...sizeOfTensors(tensorGroups(model).flat()),
      notes: [...layoutNotes("hf", given, { model, layout }, advice), ...expertNotes],
    };
  },

  async write(given, folder, advance, options = {}) {
    const { model, layout } = arrange(given, options);
    const groups = tensorGroups(model).map((group) =>
      group.map(([name, source]): [string, TensorSource] => [name, counted(source, advance)]),
    );
    await writeShards(folder, groups);
    const ownCode = layout === "block_configs" && keepsOwnCode(model);
    const config = {
      ...(ownCode ? await carryOwnCode(model, folder) : configOf(model)),
      quantization_config: expertsFirst(writeQuantizationConfig(asStored(model))),
    };
    if (layout === "block_configs" && !ownCode) {
      Object.assign(config, loaderKeys(familyOfModel(model)));
      await writeFile(join(folder, LOADER_FILE), await readFile(LOADER_SOURCE));
    }
    await writeFile(join(folder, "config.json"), formatJson(config));
    await copyCompanions(model.origin.folder, folder);
    await writeHistory(folder, model.history);
  },
};
