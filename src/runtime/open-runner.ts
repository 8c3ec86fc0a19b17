import { totalmem } from "node:os";
import { readHfConfig, readHfModel } from "../formats/hf/read.js";
import type { Location } from "../formats/locate.js";
import type { Engine } from "./flow.js";
import { ModelRunner } from "./model-runner.js";
import { OnnxRunner } from "./onnx-runner.js";
import type { Runner } from "./runner.js";

/** Half of what the machine, or its container, has. */
export function defaultMemoryBudget(): number {
  return Math.floor(Math.min(totalmem(), process.constrainedMemory() || totalmem()) / 2);
}

export async function openRunner(location: Location, engine: Engine, cacheBytes: number): Promise<Runner> {
  if (location.format === "onnx") return OnnxRunner.open(location.file, await readHfConfig(location.folder), engine);
  const model = location.format === "gguf" ? location.model : await readHfModel(location.folder);
  return new ModelRunner(model, engine, cacheBytes);
}
