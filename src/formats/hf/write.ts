import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { UnsupportedError } from "../../core/errors.js";
import { formatJson } from "../../core/json.js";
import { linearSets, type Model, weightsOf } from "../../model/model.js";
import { describeEncoding } from "../../model/weight.js";
import { byteLength, type TensorSource } from "../../tensor/tensor.js";
import { counted, type Exporter } from "../exporter.js";
import { writeHistory } from "../history.js";
import { copyCompanions } from "./companions.js";
import { configOf } from "./config.js";
import { writeQuantizationConfig } from "./quantization-config.js";
import { writeShards } from "./shards.js";
import { weightToTensors } from "./weights.js";

function tensorGroups(model: Model): [string, TensorSource][][] {
  return [...weightsOf(model)].map(([name, weight]) => weightToTensors(name, weight));
}

/** vLLM runs q, k and v as one product, and gate and up as another, so each set needs one format. */
function checkFusedSets(model: Model): void {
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

export const hfExporter: Exporter = {
  plan(model) {
    checkFusedSets(model);
    if (model.origin.config.block_configs) {
      throw new UnsupportedError("The hf export cannot hold layers that differ in shape. Use export=[onnx].");
    }
    const tensors = tensorGroups(model).flat();
    return { bytes: tensors.reduce((sum, [, source]) => sum + byteLength(source), 0), notes: [] };
  },

  async write(model, folder, advance) {
    const groups = tensorGroups(model).map((group) =>
      group.map(([name, source]): [string, TensorSource] => [name, counted(source, advance)]),
    );
    await writeShards(folder, groups);
    const config = { ...configOf(model), quantization_config: writeQuantizationConfig(model) };
    await writeFile(join(folder, "config.json"), formatJson(config));
    await copyCompanions(model.origin.folder, folder);
    await writeHistory(folder, model.history);
  },
};
