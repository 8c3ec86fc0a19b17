import type { RunConfig } from "../../config/schema.js";
import { type Monitor, note } from "../../core/monitor.js";
import type { LanguageModel } from "../../model/language-model.js";
import { weightsOf, withWeights } from "../../model/model.js";
import { readFloats, type Weight } from "../../model/weight.js";

function inFloats(weight: Weight): Weight {
  return {
    shape: weight.shape,
    encoding: { kind: "float", dtype: "float32" },
    read: (rows) => readFloats(weight, rows),
  };
}

/**
 * A quantized GGUF model as a run starts from it. Its blocks are kept for a run that only copies them; modes and the
 * other formats get their exact values in float32, as a model that no mode has made.
 */
export function unpackForRun(model: LanguageModel, config: RunConfig, monitor: Monitor): LanguageModel {
  const packed = [...weightsOf(model)].filter(([, { encoding }]) => encoding.kind !== "float");
  const copies = config.steps.length === 0 && config.export.every((format) => format === "gguf");
  if (!model.origin.file || packed.length === 0 || copies) return model;
  note(
    monitor,
    `${model.origin.file} is quantized, so the run starts from its values in float32, and counts its size so. ` +
      "The unquantized model gives better results.",
  );
  return { ...withWeights(model, new Map(packed.map(([name, weight]) => [name, inFloats(weight)]))), history: [] };
}
