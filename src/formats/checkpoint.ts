import { UnsupportedError } from "../core/errors.js";
import type { Monitor } from "../core/monitor.js";
import type { LanguageModel } from "../model/language-model.js";
import { readHfModel } from "./hf/read.js";
import { locate } from "./locate.js";

/** The language model that a user's MODEL argument means, in a form whose weights can be changed. */
export async function readCheckpoint(model: string, monitor: Monitor): Promise<LanguageModel> {
  const location = await locate(model, monitor);
  if (location.format === "gguf") return location.model;
  if (location.format !== "onnx") return readHfModel(location.folder);
  throw new UnsupportedError(
    `${model} is a language model in ONNX, which mtcli can run but not change. Give a Hugging Face folder.`,
  );
}
