import type { Exporter } from "./exporter.js";
import { hfExporter } from "./hf/write.js";
import { onnxExporter } from "./onnx/write.js";

/** By the name that `export` takes, which is also the folder's. */
export const EXPORTERS = { hf: hfExporter, onnx: onnxExporter } satisfies Record<string, Exporter>;

export type ExportFormat = keyof typeof EXPORTERS;
