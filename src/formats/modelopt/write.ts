import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { UnsupportedError } from "../../core/errors.js";
import { formatJson } from "../../core/json.js";
import type { LanguageModel } from "../../model/language-model.js";
import type { Exporter } from "../exporter.js";
import { keepsOwnCode } from "../hf/own-code.js";
import { matricesOf } from "../hf/quantization-config.js";
import { checkpointExporter } from "../hf/write.js";
import { MODELOPT_FILE, writeModelOptConfigs } from "./config.js";
import { modelOptTensors } from "./tensors.js";

const checkpoint = checkpointExporter({
  name: "modelopt",
  tensors: modelOptTensors,
  config: (model) => writeModelOptConfigs(model).section,
  notes: () => [],
  finish: (model, folder) => writeFile(join(folder, MODELOPT_FILE), formatJson(writeModelOptConfigs(model).file)),
});

function requireQuantized(model: LanguageModel): void {
  if (matricesOf(model).some(({ weight }) => weight.encoding.kind !== "float")) return;
  throw new UnsupportedError(
    "The modelopt export is for quantized weights. Add quantize to modes, with fp8, nvfp4 or w4a16, or use export=[hf].",
  );
}

export const modelOptExporter: Exporter<LanguageModel> = {
  plan(model, options = {}) {
    if (!options.interim) requireQuantized(model);
    const plan = checkpoint.plan(model, options);
    // Only transformers runs mtcli's loader of block_configs, and it does not read this layout.
    if (plan.layout !== "block_configs" || keepsOwnCode(model)) return plan;
    throw new UnsupportedError(
      "The modelopt export cannot hold shapes that no plain config gives, as its runtimes would not load them. " +
        "Set stock_architecture=true to pad the layers to one shape, or use export=[hf].",
    );
  },

  async write(model, ...rest) {
    requireQuantized(model);
    await checkpoint.write(model, ...rest);
  },
};
