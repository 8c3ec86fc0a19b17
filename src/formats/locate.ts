import { basename, dirname, join } from "node:path";
import { InputError, UnsupportedError } from "../core/errors.js";
import { statIfThere } from "../core/files.js";
import type { Monitor } from "../core/monitor.js";
import { fetchFromHub, isHubReference } from "./hf/hub.js";
import { readFormats, readHfConfig } from "./hf/read.js";
import { hasWeights } from "./hf/shards.js";
import { findModelFile, ONNX_SUBFOLDER } from "./onnx/folder.js";

/** A model on this disk. `folder` holds its config and its tokenizer. */
export type Location =
  | { format: "hf"; folder: string }
  | { format: "onnx"; folder: string; file: string }
  | { format: "config"; folder: string; file: string };

/** Finds what a user's MODEL argument means, and downloads it if it is on the Hub. */
export async function locate(model: string, options: Monitor & { configOnly?: boolean } = {}): Promise<Location> {
  if (isHubReference(model)) {
    const checkConfig = async (folder: string): Promise<void> => {
      if (!options.configOnly) await readFormats(await readHfConfig(folder));
    };
    return { format: "hf", folder: await fetchFromHub(model, { ...options, checkConfig }) };
  }
  const found = await statIfThere(model);
  if (!found) {
    const hub = /^[\w-][\w.-]*\/[\w.-]+$/.test(model) ? `, or write hf://${model} for a model on the Hub` : "";
    throw new InputError(`There is no model at ${model}. Give a Hugging Face folder${hub}.`);
  }
  if (!found.isDirectory()) {
    return model.endsWith(".json") && options.configOnly
      ? { format: "config", folder: dirname(model), file: model }
      : locateFile(model);
  }
  if (await hasWeights(model)) return { format: "hf", folder: model };
  if (!(await statIfThere(join(model, "config.json"))) && (await statIfThere(join(model, "report.json")))) {
    throw new InputError(`${model} is the folder of a run. Give one of its exports, such as ${join(model, "hf")}.`);
  }
  const file = await findModelFile(model);
  return file ? { format: "onnx", folder: model, file } : { format: "hf", folder: model };
}

async function locateFile(file: string): Promise<Location> {
  const parent = dirname(file);
  if (file.endsWith(".onnx")) {
    for (const folder of basename(parent) === ONNX_SUBFOLDER ? [dirname(parent), parent] : [parent]) {
      if (await statIfThere(join(folder, "config.json"))) return { format: "onnx", folder, file };
    }
    throw new UnsupportedError(
      `${file} has no config.json beside it. Of ONNX models, mtcli reads language models in a transformers.js folder only.`,
    );
  }
  if (file.endsWith(".gguf"))
    throw new UnsupportedError(`mtcli does not read GGUF (${file}). Give a Hugging Face folder.`);
  throw new InputError(`${file} is a file. Give the folder that holds config.json and the weights.`);
}

/** The folder of a model whose weights can be changed. */
export async function locateCheckpoint(model: string, monitor: Monitor): Promise<string> {
  const location = await locate(model, monitor);
  if (location.format !== "onnx") return location.folder;
  throw new UnsupportedError(
    `${model} is an ONNX model, which mtcli can run but not change. Give a Hugging Face folder.`,
  );
}
