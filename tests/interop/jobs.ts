import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { load } from "../../src/index.js";
import { largestGap } from "../support/uneven.js";
import { python } from "./environment.js";

/** A call of a function in python/runtimes.py. */
export type Job = { do: string } & Record<string, unknown>;

export interface Outcome {
  logits: Float32Array;
  class: string;
  dtype: string;
  /** Missing, unexpected and mismatched keys. */
  problems: string[];
  generated: number[][];
  generated_static: number[][];
  ids: number[];
  files: string[];
  parameters: number;
}

/**
 * Runs the jobs in order in one Python process. The function that it returns gives a job's outcome by its name, or
 * throws the job's error, so that a failure shows in the test that it belongs to.
 */
export async function runJobs(
  folder: string,
  jobs: Record<string, Job>,
  script = "runtimes.py",
): Promise<(name: string) => Outcome> {
  const request = join(folder, "jobs.json");
  writeFileSync(request, JSON.stringify(Object.values(jobs)));
  // transformers copies a model's own code there, by default under the home folder.
  process.env.HF_MODULES_CACHE = join(folder, "modules");
  const results = await python(script, request);
  return (name) => {
    const { error, logits = "", ...rest } = results[Object.keys(jobs).indexOf(name)];
    if (error) throw new Error(error);
    return { ...rest, logits: new Float32Array(Uint8Array.from(Buffer.from(logits, "base64")).buffer) };
  };
}

/** Token ids that every test model has. */
export function someIds(count: number): number[] {
  return Array.from({ length: count }, (_, i) => 3 + ((i * i + 31 * i) % 251));
}

export async function mtcliLogits(model: string, ids: number[], device?: "wasm"): Promise<Float32Array> {
  const loaded = await load(model, { device });
  try {
    return (await loaded.logits(ids)).data;
  } finally {
    await loaded.close();
  }
}

export const SEQUENCES = Array.from({ length: 9 }, (_, i) => someIds(12).slice(i, i + 3));

/** A value at the edge of two steps may be rounded either way, which changes the rest of its sequence. Most must agree. */
export async function typicalGap(folder: string, logits: Float32Array): Promise<number> {
  const [model, size] = [await load(folder), logits.length / SEQUENCES.length];
  const gaps: number[] = [];
  for (const [i, ids] of SEQUENCES.entries())
    gaps.push(largestGap((await model.logits(ids)).data, logits.subarray(i * size, (i + 1) * size)));
  await model.close();
  return gaps.sort((x, y) => x - y)[gaps.length >> 1];
}
