import { existsSync, readFileSync, statSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { InputError, UnsupportedError } from "../core/errors.js";
import { statIfThere } from "../core/files.js";
import type { Monitor } from "../core/monitor.js";
import { expandHome } from "../core/paths.js";
import { encodingOf } from "../core/text.js";
import type { LanguageModel } from "../model/language-model.js";
import { findGgufFile, isGgufName, startsLikeGguf } from "./gguf/folder.js";
import { readGgufModel } from "./gguf/read.js";
import { fetchFromHub, isHubReference } from "./hf/hub.js";
import { readFormats, readHfConfig } from "./hf/read.js";
import { hasWeights, PICKLE_NAME, pickleRefusal } from "./hf/shards.js";
import { findModelFile, NETWORK_FILE, ONNX_SUBFOLDER } from "./onnx/folder.js";

/** A model on this disk. `folder` holds its config and its tokenizer. */
export type Location =
  | { format: "hf"; folder: string }
  | { format: "onnx"; folder: string; file: string }
  | { format: "gguf"; folder: string; file: string; model: LanguageModel }
  | { format: "config"; folder: string; file: string };

/** The folder whose config.json makes this file a decoder with a KV cache. */
function decoderFolder(file: string): string | undefined {
  const parent = dirname(file);
  return (basename(parent) === ONNX_SUBFOLDER ? [dirname(parent), parent] : [parent]).find((folder) => {
    const config = join(folder, "config.json");
    const bytes = existsSync(config) && readFileSync(config);
    return bytes && /ForCausalLM|rms_norm_eps/i.test(new TextDecoder(encodingOf(bytes)).decode(bytes));
  });
}

/** The file, if `path` names an ONNX model to import: any .onnx file but a decoder's, or the folder of such an export. */
export function networkFile(given: string): string | undefined {
  const path = expandHome(given);
  const isFile = (own: string): boolean => existsSync(own) && statSync(own).isFile();
  const file = isFile(path) ? path : join(path, NETWORK_FILE);
  if (!/\.onnx$/i.test(file) || !isFile(file) || decoderFolder(file)) return undefined;
  return file;
}

/** Finds what a user's MODEL argument means, and downloads it if it is on the Hub. */
export async function locate(given: string, options: Monitor & { configOnly?: boolean } = {}): Promise<Location> {
  const model = expandHome(given);
  if (isHubReference(model)) {
    const checkConfig = async (folder: string): Promise<void> => {
      if (!options.configOnly) await readFormats(await readHfConfig(folder));
    };
    return { format: "hf", folder: await fetchFromHub(model, { ...options, checkConfig }) };
  }
  if (networkFile(model)) {
    throw new UnsupportedError(
      `${model} is an ONNX model with no language model's config.json beside it. Give a language model.`,
    );
  }
  const found = await statIfThere(model);
  if (!found) {
    const hub = /^[\w-][\w.-]*\/[\w.-]+$/.test(model) ? `, or write hf://${model} for a model on the Hub` : "";
    throw new InputError(`There is no model at ${model}. Give a Hugging Face folder, a .gguf or an .onnx file${hub}.`);
  }
  if (!found.isDirectory()) {
    return model.endsWith(".json") && options.configOnly
      ? { format: "config", folder: dirname(model), file: model }
      : locateFile(model);
  }
  if (await hasWeights(model)) return { format: "hf", folder: model };
  if (!(await statIfThere(join(model, "config.json"))) && (await statIfThere(join(model, "report.json")))) {
    const format = ["hf", "gguf"].find((name) => existsSync(join(model, name))) ?? "onnx";
    throw new InputError(`${model} is the folder of a run. Give one of its exports, such as ${join(model, format)}.`);
  }
  const file = await findModelFile(model);
  if (file) return { format: "onnx", folder: model, file };
  const gguf = await findGgufFile(model);
  return gguf ? locateGguf(gguf) : { format: "hf", folder: model };
}

/** Its config and its tokenizer come from its header, so finding them opens the model. */
async function locateGguf(file: string): Promise<Location> {
  const model = await readGgufModel(file);
  return { format: "gguf", folder: model.origin.folder, file, model };
}

async function locateFile(file: string): Promise<Location> {
  const folder = /\.onnx$/i.test(file) && decoderFolder(file);
  if (folder) return { format: "onnx", folder, file };
  if (isGgufName(file) || (await startsLikeGguf(file))) return locateGguf(file);
  if (PICKLE_NAME.test(basename(file))) throw pickleRefusal(`${file} is a pickle`);
  throw new InputError(
    `${file} is a file. Give the folder that holds config.json and the weights, a .gguf or an .onnx file.`,
  );
}
