import { UnsupportedError } from "../core/errors.js";
import type { LanguageModel } from "../model/language-model.js";
import type { Model } from "../model/model.js";
import type { Network } from "../model/network.js";
import type { Exporter } from "./exporter.js";
import { ggufExporter } from "./gguf/write.js";
import { hfExporter } from "./hf/write.js";
import { modelOptExporter } from "./modelopt/write.js";
import { networkExporter } from "./onnx/network-export.js";
import { onnxExporter } from "./onnx/write.js";

function either(format: string, language: Exporter<LanguageModel>, network?: Exporter<Network>): Exporter {
  const pick = ({ kind }: Model): Exporter => {
    const exporter = kind === "language" ? language : network;
    if (exporter) return exporter;
    throw new UnsupportedError(`An imported ONNX model cannot be exported as ${format}. Use export=[onnx].`);
  };
  return {
    plan: (model, ...rest) => pick(model).plan(model, ...rest),
    write: (model, ...rest) => pick(model).write(model, ...rest),
  };
}

/** By the name that `export` takes, which is also the folder's. */
export const EXPORTERS = {
  hf: either("hf", hfExporter),
  modelopt: either("modelopt", modelOptExporter),
  onnx: either("onnx", onnxExporter, networkExporter),
  gguf: either("gguf", ggufExporter),
};

export type ExportFormat = keyof typeof EXPORTERS;
