/** Setting up small runs, and looking at what they leave. */
import { createHash } from "node:crypto";
import { readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { readHfModel } from "../../src/formats/hf/read.js";
import {
  type CompressConfig,
  type CompressOptions,
  compress,
  type LoadOptions,
  load,
  type ProgressEvent,
  readFloats,
  weightsOf,
} from "../../src/index.js";
import type { Floats } from "../../src/tensor/tensor.js";
import { writeText, writeTinyModel } from "./tiny.js";

/** Smaller still than the tiny model, for tests in which the sizes do not matter. */
export const MICRO = { hidden_size: 32, intermediate_size: 64 };

export const SOME_IDS = [1, 40, 258, 7, 99, 99, 3, 120, 64, 200, 17, 5];

/** Writes a micro model and a text into `folder`, and gives the config of a quick GPTQ run with no fidelity check. */
export async function prepareRun(folder: string, model: Parameters<typeof writeTinyModel>[1] = {}) {
  return {
    model: await writeTinyModel(join(folder, "model"), { ...model, config: { ...MICRO, ...model.config } }),
    output: join(folder, "out"),
    modes: ["quantize"],
    data: { calibration: writeText(join(folder, "text.txt")), samples: 4, evaluation_samples: 2, seq_len: 32 },
    fidelity: null,
  };
}

/** Compresses, and also gives what the run said on its way. */
export async function watchRun(config: CompressConfig, options: CompressOptions = {}) {
  const events: ProgressEvent[] = [];
  const report = await compress(config, { ...options, onProgress: (event) => events.push(event) });
  return {
    report,
    tasks: [...new Set(events.flatMap((event) => (event.type === "progress" ? [event.task] : [])))],
    notes: events.flatMap((event) => (event.type === "note" ? [event.message] : [])),
  };
}

export async function logitsOf(path: string, ids: readonly number[] = SOME_IDS, options: LoadOptions = {}) {
  const model = await load(path, options);
  try {
    return (await model.logits(ids)).data;
  } finally {
    await model.close();
  }
}

/** Every weight of a Hugging Face folder, dequantized. */
export async function valuesOf(folder: string): Promise<Record<string, Floats>> {
  const values: Record<string, Floats> = {};
  for (const [name, weight] of weightsOf(await readHfModel(folder))) values[name] = await readFloats(weight);
  return values;
}

/** The SHA-256 of each file below `folder`, by its relative path. */
export function digestsOf(folder: string): Record<string, string> {
  const names = readdirSync(folder, { recursive: true, encoding: "utf8" });
  const files = names.filter((name) => statSync(join(folder, name)).isFile());
  const digest = (bytes: Buffer): string => createHash("sha256").update(bytes).digest("hex");
  return Object.fromEntries(files.map((name) => [name, digest(readFileSync(join(folder, name)))]));
}

/** Without the model card, which names the run's inputs. */
export function modelDigestsOf(folder: string): Record<string, string> {
  const { "README.md": _, ...digests } = digestsOf(folder);
  return digests;
}

export function readJson(...path: string[]) {
  return JSON.parse(readFileSync(join(...path), "utf8"));
}

export { failureOf } from "./failure.js";
