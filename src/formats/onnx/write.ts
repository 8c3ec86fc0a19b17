import { mkdir, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { formatJson } from "../../core/json.js";
import { serializeGraph, toModelProto } from "../../graph/proto.js";
import { type LanguageModel, linearSets } from "../../model/language-model.js";
import { counted, type Exporter, type ExportOptions, sizeOfTensors } from "../exporter.js";
import { copyCompanions } from "../hf/companions.js";
import { configOf } from "../hf/config.js";
import { writeHistory } from "../history.js";
import { arrange, layoutNotes } from "../layout.js";
import { buildDecoder, computesInFloat16 } from "./decoder.js";
import { familyNotes } from "./families.js";
import { writeOnnxFile } from "./file.js";
import { MODEL_FILES, ONNX_SUBFOLDER, TRANSFORMERS_JS_KEY } from "./folder.js";
import { adaptTokenizerConfig } from "./tokenizer-config.js";

/** A mixed model goes by its narrowest layers. */
function dtypeOf(model: LanguageModel): keyof typeof MODEL_FILES {
  if (computesInFloat16(model)) return "q4f16";
  const bits = linearSets(model).flatMap((set) =>
    set.map(({ weight: { encoding } }) => encoding.kind === "int" && encoding.bits),
  );
  return bits.includes(4) || bits.includes(2) ? "q4" : bits.includes(8) ? "q8" : "fp32";
}

/** Weights go to external data once they pass `maxFileBytes`, by default what one protobuf holds. */
export async function writeOnnxFolder(
  model: LanguageModel,
  folder: string,
  advance: (bytes: number) => void,
  maxFileBytes?: number,
  options?: ExportOptions,
): Promise<void> {
  const { graph, initializers } = buildDecoder(model, options);
  const dtype = dtypeOf(model);
  await mkdir(join(folder, ONNX_SUBFOLDER));
  const sources = new Map([...initializers].map(([name, source]) => [name, counted(source, advance)]));
  const dataFiles = await writeOnnxFile(
    join(folder, ONNX_SUBFOLDER, MODEL_FILES[dtype]),
    toModelProto(graph),
    sources,
    maxFileBytes,
  );
  const settings = {
    dtype,
    use_external_data_format: dataFiles > 0 ? { [MODEL_FILES[dtype]]: dataFiles } : undefined,
  };
  await writeFile(join(folder, "config.json"), formatJson({ ...configOf(model), [TRANSFORMERS_JS_KEY]: settings }));
  await copyCompanions(model.origin.folder, folder);
  await adaptTokenizerConfig(folder);
  await writeHistory(folder, model.history);
}

const GRAPH_ADVICE = "ONNX Runtime and transformers.js take the shapes from the graph, and run it as it is.";

export const onnxExporter: Exporter<LanguageModel> = {
  plan(given, options = {}) {
    const { model, layout } = arrange(given, options);
    const { graph, initializers } = buildDecoder(model, options);
    const { bytes, headerBytes } = sizeOfTensors([...initializers]);
    const notes = [...layoutNotes("onnx", given, { model, layout }, GRAPH_ADVICE), ...familyNotes(model)];
    return { layout, bytes, headerBytes: headerBytes + serializeGraph(graph).length, notes };
  },

  write: async (model, folder, advance, options = {}) =>
    writeOnnxFolder(arrange(model, options).model, folder, advance, undefined, options),
};
