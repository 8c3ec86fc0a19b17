/** The layout of a transformers.js model folder. */
import { readdir } from "node:fs/promises";
import { join } from "node:path";
import { InputError } from "../../core/errors.js";
import { statIfThere } from "../../core/files.js";

/** What the export of an imported model is called. */
export const NETWORK_FILE = "model.onnx";

export const ONNX_SUBFOLDER = "onnx";
export const TRANSFORMERS_JS_KEY = "transformers.js_config";

/** The file that transformers.js opens for each `dtype`. */
export const MODEL_FILES = {
  fp32: "model.onnx",
  q8: "model_quantized.onnx",
  q4: "model_q4.onnx",
  q4f16: "model_q4f16.onnx",
} as const;

/** The one model file of a folder. Undefined when it has none. */
export async function findModelFile(folder: string): Promise<string | undefined> {
  const subfolder = join(folder, ONNX_SUBFOLDER);
  if (!(await statIfThere(subfolder))?.isDirectory()) return undefined;
  const files = (await readdir(subfolder)).filter((name) => name.endsWith(".onnx") && !name.startsWith("._"));
  if (files.length > 1) throw new InputError(`${subfolder} holds ${files.join(", ")}. Give the path of one of them.`);
  return files.length === 0 ? undefined : join(subfolder, files[0]);
}
